"""Run an analysis from the command's parsed options."""

import argparse
import json
import shutil
import uuid
from pathlib import Path
from typing import Any

from hcica_nipype.cli import display
from hcica_nipype.cli.parser import settings_of
from hcica_nipype.engine.failures import log_to_file
from hcica_nipype.engine.limits import available_cpus, available_memory_gb
from hcica_nipype.engine.plugins import check_plugin, load_plugin_file
from hcica_nipype.engine.run import RunSummary, check_memory, check_work_dir, lock_work_dir, run_workflow
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.options import flags_of, options_of
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.publish import PRIVATE, publish
from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection
from hcica_nipype.study.participant_plan import ParticipantPlan, plan_participants, prepare_folder
from hcica_nipype.study.plan import Plan, make_plan
from hcica_nipype.study.replication_plan import ReplicationPlan, plan_replication
from hcica_nipype.study.stored_plan import StoredPlan, plan_for_fit, stored_fit_in
from hcica_nipype.workflows.hcica import needs_of
from hcica_nipype.workflows.participant import build_participant_wf
from hcica_nipype.workflows.study import build_study_wf

MOST_THREADS = 8


def _work_dir(options: argparse.Namespace) -> Path:
    """Return the work folder. By default it lies beside the output folder, with ``_work`` added to the name."""
    output = options.output_dir.resolve()
    if options.level == "participant":  # many such commands run at once, so each has its own
        work_dir = (options.work_dir or output / PRIVATE).resolve() / f"participant-{uuid.uuid4().hex[:12]}"
    else:
        work_dir = (options.work_dir or output.parent / f"{output.name}_work").resolve()
    if work_dir == output or output.is_relative_to(work_dir / "study_wf"):
        raise InputError(
            f"{work_dir} cannot hold both the results and the work files. Give another --work-dir."
        )
    check_work_dir(work_dir)
    return work_dir


def _plugin(options: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    """Return the checked name and arguments of the Nipype plugin, from --use-plugin or from --plugin."""
    name, arguments = load_plugin_file(options.use_plugin) if options.use_plugin else (options.plugin, {})
    return check_plugin(name or "MultiProc", arguments), arguments


def _publish_prov(summary: RunSummary, work_dir: Path, output_dir: Path) -> None:
    """Add Nipype's PROV record to the output folder. No stage can do this: the record exists only after all ran."""
    writer = derivatives.OutputWriter(work_dir / "prov")
    for path in summary.prov_files:
        writer.path(f"logs/{path.name}").write_bytes(path.read_bytes())
    publisher = next(node for node in summary.graph if node.name == "publish")
    publish([*map(Path, publisher.result.outputs.shares), writer.root], output_dir)


def _check_typed_defaults(options: argparse.Namespace, used: Cleaning, problems: Problems) -> None:
    """Refuse a typed default that reduced subjects were not cleaned with. The plan cannot tell that it was typed."""
    for name, default, declared in options_of(used):
        if name in options.typed and getattr(options, name) == default != getattr(used, name):
            problems.add(
                f"{flags_of(name, declared)[0]}: the subjects were reduced with {getattr(used, name)}. Leave it out, "
                "or reduce them again."
            )


def analyse(options: argparse.Namespace) -> None:
    """Check the options and the study, print the plan, run the workflow, and print the results."""
    display.show_notices(options.notices)
    # All checks run before any error is raised, so that the user sees every problem at once.
    problems = Problems()
    settings: list[Any] = []
    groups: tuple[Any, ...] = Selection, Cleaning, Fitting, Questions
    for group in groups:
        # The defaults replace faulty settings, so that the study can still be checked.
        settings.append(group())
        with problems.collect():
            settings[-1] = settings_of(options, group)
    with problems.collect():
        work_dir = _work_dir(options)
    with problems.collect():
        plugin, plugin_args = _plugin(options)
    plan: Plan | StoredPlan
    with problems.collect():
        if options.level == "participant":
            plan = plan_participants(options.source, options.output_dir, *settings[:3])
        elif fit_file := stored_fit_in(options.source):
            values = {"formula": options.formula} | {
                name: value for one in settings for name, value in vars(one).items()
            }
            given = {name: values[name] for name in options.typed & values.keys()}
            plan = plan_for_fit(fit_file, options.output_dir, given)
        elif options.replicate:
            plan = plan_replication(options.source, options.output_dir, options.formula, *settings)
        else:
            plan = make_plan(options.source, options.output_dir, options.formula, *settings)
            if plan.study.reduced:
                _check_typed_defaults(options, plan.cleaning, problems)
    problems.raise_any()

    output_dir = options.output_dir.absolute()
    nprocs = options.nprocs or plugin_args.get("n_procs") or available_cpus()
    threads = options.omp_nthreads or min(nprocs, MOST_THREADS)
    if plugin in ("MultiProc", "Linear"):  # on a cluster, a job may have more threads than this machine
        threads = min(threads, nprocs)
    if isinstance(plan, ParticipantPlan):
        workflow = build_participant_wf(plan)
    else:
        workflow = build_study_wf(plan, report=options.report, omp_nthreads=threads, is_closed=True)
    nodes = workflow._get_all_nodes()
    if isinstance(plan, StoredPlan):
        display.show_stored_plan(plan, is_dry_run=options.dry_run)
    else:
        display.show_plan(plan)
        if not isinstance(plan, ReplicationPlan):
            sizes = needs_of(plan).disk(
                reduces=not plan.study.reduced, fits=not isinstance(plan, ParticipantPlan)
            )
            display.show_disk(dict(zip((work_dir, output_dir), sizes, strict=True)))
        if plugin in ("MultiProc", "Linear"):
            memory_gb = options.mem_mb / 1024 if options.mem_mb else plugin_args.get("memory_gb")
            display.show_limits(nprocs, memory_gb or available_memory_gb(), nodes, warns=not memory_gb)
        if options.dry_run:
            display.show_details(plan, nodes, nprocs)
    check_memory(nodes, options.mem_mb and options.mem_mb / 1024)
    if options.dry_run:
        return

    if isinstance(plan, ParticipantPlan):
        prepare_folder(plan)
    with lock_work_dir(work_dir):
        if options.write_graph:
            with log_to_file(work_dir):
                workflow.write_graph(str(work_dir / "graph.dot"), graph2use="colored", format="dot")
            print(f"Graph:    {work_dir / 'graph.dot'}")
        with display.progress(nodes) as progress:
            summary = run_workflow(
                workflow,
                work_dir=work_dir,
                plugin=plugin,
                plugin_args=plugin_args,
                nprocs=nprocs,
                mem_mb=options.mem_mb,
                progress=progress,
                write_prov=options.write_prov and options.level == "group",
            )
        if summary.prov_files:
            _publish_prov(summary, work_dir, output_dir)
    if summary.submitted:
        print(f"Submitted {len(summary.submitted)} jobs. When they end, the results will be in {output_dir}")
        return
    if isinstance(plan, ParticipantPlan):
        shutil.rmtree(work_dir, ignore_errors=True)
        print(f"Reduced:  {output_dir}, which is an INPUT for the group level")
        return
    record = json.loads((output_dir / derivatives.PROVENANCE).read_bytes())
    if isinstance(plan, ReplicationPlan):
        display.show_replication(record, plan)
    else:
        display.show_results(record, plan)
    drawers = [node for node in summary.graph if node.name in ("replicate", "report", "individuals")]
    failures = [text for node in drawers for text in node.result.outputs.failures] if options.report else None
    display.show_folder(output_dir, failures)
