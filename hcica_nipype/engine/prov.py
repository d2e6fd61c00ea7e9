"""Write Nipype's W3C PROV record of a finished workflow, leaving out environment variables and the user's name."""

from pathlib import Path
from typing import Any

from nipype.pipeline.engine.utils import write_workflow_prov
from nipype.utils.provenance import nipype_ns
from prov.constants import PROV
from prov.model import ProvDocument

from hcica_nipype.engine.node import result_file
from hcica_nipype.interfaces.base import digest_of

# Nipype takes the person's name from the environment too.
PRIVATE_TYPES = {nipype_ns["Environment"], PROV["Person"]}


def _copy_public(source: Any, target: Any) -> None:
    """Copy the PROV records from `source` to `target`, except those about the environment or the user."""
    records = list(source.get_records())
    private = {
        record.identifier
        for record in records
        if PRIVATE_TYPES & set(record.get_asserted_types())
        or record.get_attribute(nipype_ns["environmentVariable"])
    }
    for record in records:
        if private.isdisjoint([record.identifier, *record.args]):
            target.add_record(record)


def write_prov_record(graph: Any, folder: Path) -> list[Path]:
    """Write the workflow's provenance into `folder` as PROV-N and PROV-JSON, and return the two paths.

    Files that already describe the current results are not written again.
    """
    provn = folder / "workflow.provn"
    as_json = folder / "workflow.prov.json"
    stamp = folder / ".key"
    results = sorted(map(result_file, graph))

    def key() -> str:
        return digest_of([(str(path), path.stat().st_mtime_ns) for path in [*results, provn, as_json]])

    if not (all(path.exists() for path in (provn, as_json, stamp)) and stamp.read_text() == key()):
        full = write_workflow_prov(graph, str(folder / "workflow"), format="none")
        public = ProvDocument(namespaces=full.namespaces)
        _copy_public(full, public)
        for bundle in full.bundles:
            _copy_public(bundle, public.bundle(bundle.identifier))
        folder.mkdir(exist_ok=True)
        provn.write_text(public.get_provn(), encoding="utf-8")
        as_json.write_text(str(public.serialize(format="json")), encoding="utf-8")
        stamp.write_text(key())
    return [provn, as_json]
