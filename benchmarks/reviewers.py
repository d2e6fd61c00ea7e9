"""What a reviewer asks of a finding: does its interval cover, does it replicate at the advised size, is it one site's?

python benchmarks/reviewers.py [--only sizes sites] [--keep FOLDER]
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from fits import Prepared, findings_of
from harness import first_seed, in_parallel, options, print_table, sized
from real_series import scans, whiten

from hcica_nipype import analysis as steps
from hcica_nipype.design.coding import build_design
from hcica_nipype.results.replication import rows_of_scores, scores_of
from hcica_nipype.results.sample import RunRecord
from hcica_nipype.study.loading import LoadedRun

ALPHA = sized(0.05, 0.9)
FIRST_SEED = first_seed(97_000)
FIRST_SITE_SEED = first_seed(98_000)
SITE_STUDIES = {"simulated": sized(200, 1), "ABIDE": sized(40, 1)}
"""A study's findings stand or fall together, so it is the number of studies that makes a share precise."""
N_NETWORKS = 5
N_VOXELS = 300
N_VOLUMES = 60
POPULATION = sized(600, 30)
REPLICATIONS = sized(5, 1)  # of each finding
KINDS = ("one strength or connection", "one network's shape", "overall")


@dataclass
class World:
    """Five networks, in which patients have a further lobe, one stronger network and one more correlated pair."""

    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.lobe, self.strength, self.coupling = self.rng.uniform(0, [0.3, 0.35, 0.35])

    def run(self, effect: float, noise: float = 1.0) -> np.ndarray:
        """Return a person's series (volumes, voxels), with this multiple of the three effects."""
        rng = self.rng
        centres = np.append(np.linspace(30, N_VOXELS - 30, N_NETWORKS), 50)
        *maps, lobe = np.exp(-0.5 * ((np.arange(N_VOXELS) - centres[:, None]) / 8) ** 2)
        maps = np.array(maps) + rng.normal(0, 0.15, (N_NETWORKS, N_VOXELS))
        maps[0] += effect * self.lobe * lobe
        courses = rng.standard_normal((N_VOLUMES, N_NETWORKS))
        angle = effect * self.coupling + rng.normal(0, 0.15)
        courses[:, 3] = np.cos(angle) * courses[:, 3] + np.sin(angle) * courses[:, 2]
        courses *= np.exp(rng.normal(0, 0.2, N_NETWORKS))
        courses[:, 1] *= np.exp(effect * self.strength)
        return (courses @ maps + rng.normal(0, 0.5 * noise, (N_VOLUMES, N_VOXELS))).astype(np.float32)

    def people(self, count: int) -> pd.DataFrame:
        return pd.DataFrame({"patient": np.arange(count) % 2, "age": self.rng.normal(size=count)})


def sizes(seed: int) -> list[list[float]]:
    """For each finding: its kind, whether its interval and an ordinary one cover, the advised size and its success.

    The truth is the correlation of the claim's score in a large new population, from which replications are drawn.
    """
    world = World(np.random.default_rng([seed, 0]))
    table = world.people(int(world.rng.choice(sized([30, 50, 80], [20]))))
    prepared = Prepared(map(world.run, table.patient), N_NETWORKS, all_dimensions=False)
    analysis = prepared.analysis(build_design(table, "patient", adjust_for="age"))
    found = findings_of(analysis, alpha=ALPHA)
    claims = steps.claims(analysis, found)
    if not claims.claims:
        return []
    new = world.people(POPULATION)
    subjects = [
        steps.new_subject(claims, "1", [LoadedRun(world.run(one), RunRecord(N_VOLUMES))])
        for one in new.patient
    ]
    scores = scores_of(claims, subjects, build_design(new, "patient", adjust_for="age"))
    rows = {row.finding: row for row in (*found.tables.overview, *found.tables.tests)}

    def replicates(index: int, count: int) -> bool:
        drawn = 2 * world.rng.integers(POPULATION // 2, size=count) + np.arange(count) % 2
        design = build_design(new.iloc[drawn].reset_index(drop=True), "patient", adjust_for="age")
        return rows_of_scores(claims, scores[drawn], design, ALPHA)[index].replicated

    results = []
    for index, claim in enumerate(claims.claims):
        row = rows[claim.finding]
        truth = np.corrcoef(scores[:, index], new.patient)[0, 1]
        is_near = abs(np.arctanh(claim.r) - np.arctanh(truth)) < 1.96 / np.sqrt(len(table) - 4)
        count = row.n_replication
        success = np.mean([replicates(index, count) for _ in range(REPLICATIONS)]) if count else np.nan
        kind = 0 if claim.is_one_value else 1 if claim.network else 2
        results.append(
            [kind, float(row.r_low <= truth <= row.r_high), float(is_near), count or np.nan, success]
        )
    return results


def _planted_in_abide(rng: np.random.Generator, is_everywhere: bool) -> tuple[pd.DataFrame, list]:
    """Draw 40 people from each site, and add the signal of five parcels to twenty others in a made-up group.

    The mean effect over all sites is the same, wherever it is planted.
    """
    table = scans("abide").groupby("site").sample(sized(40, 5), random_state=rng).reset_index(drop=True)
    table["patient"] = np.arange(len(table)) % 2
    raised, source = np.split(rng.permutation(table.series[0].shape[1])[:25], [20])
    heights = table.patient * (
        0.4 if is_everywhere else 1.2 * (table.site == rng.choice(table.site.unique()))
    )
    subjects = []
    for label, series, height in zip(table.label, table.series, heights, strict=True):
        changed = series.copy()
        changed[:, raised] += height * series[:, source].mean(axis=1, keepdims=True)
        subjects.append(whiten(label, changed))
    return table, subjects


def _sites_differ(checks: list) -> bool:
    return any(row.p_heterogeneity < 0.05 for row in checks)


def sites(data: str, where: str, seed: int) -> list[list[bool]]:
    """For each finding: whether it is an overall one, is said to depend on a site, and is heterogeneous."""
    rng = np.random.default_rng([seed, 1, len(data), len(where)])
    is_everywhere = where == "all sites"
    if data == "ABIDE":
        table, subjects = _planted_in_abide(rng, is_everywhere)
    else:
        world = World(rng)
        n_sites = int(rng.integers(2, 5))
        table = world.people(n_sites * sized(24, 8))
        table["site"] = np.repeat(np.arange(n_sites), len(table) // n_sites)
        effects = table.patient * (1 if is_everywhere else 2 * (table.site == 0))
        subjects = list(map(world.run, effects, rng.uniform(0.7, 1.4, n_sites)[table.site]))
    prepared = Prepared(subjects, sized(10, 3) if data == "ABIDE" else N_NETWORKS, all_dimensions=False)
    design = build_design(table[["patient", "age", "site"]], "patient", adjust_for="age", site="site")
    tables = findings_of(prepared.analysis(design), alpha=ALPHA).tables
    return [
        [finding.network is None, "depends on the site" in sentence, _sites_differ(tables.checks(finding))]
        for finding, sentence in zip(tables.stated, tables.summary[1:], strict=False)
    ]


def report_sizes(keep: Path | None) -> None:
    studies = in_parallel(sizes, [(FIRST_SEED + n,) for n in range(sized(60, 1))], keep)
    findings = pd.DataFrame(
        [one for study in studies for one in study], columns=["kind", "ours", "plain", "n", "won"]
    )
    groups = {KINDS[kind]: own for kind, own in findings.groupby("kind")} | {"all": findings}
    rows = (
        [
            name,
            len(own),
            own.ours.mean(),
            own.plain.mean(),
            own.n.count(),
            f"{own.n.median():.0f}",
            own.won.mean(),
        ]
        for name, own in groups.items()
    )
    print_table(
        [
            "Findings",
            "Count",
            "Covered",
            "By an ordinary interval",
            "With advice",
            "Median size",
            "Replicated",
        ],
        rows,
    )


def report_sites(keep: Path | None) -> None:
    def rows():
        for data, count in SITE_STUDIES.items():
            for where in ("one site", "all sites"):
                studies = in_parallel(sites, [(data, where, FIRST_SITE_SEED + n) for n in range(count)], keep)
                found = pd.DataFrame(
                    [one for study in studies for one in study],
                    columns=["overall", "called", "differs"],
                    dtype=bool,
                )
                shares = (
                    found.called.mean(),
                    found.called[found.overall].mean(),
                    found.called[~found.overall].mean(),
                )
                yield [data, where, len(found), *shares, found.differs.mean()]

    print_table(
        [
            "Data",
            "Effect in",
            "Findings",
            "Called site-dependent",
            "Of overall ones",
            "Of networks and pairs",
            "Sites differ",
        ],
        rows(),
    )


def main() -> None:
    parts = {"sizes": report_sizes, "sites": report_sites}
    chosen = options(__doc__, list(parts))
    for name in chosen.only:
        parts[name](chosen.keep)


if __name__ == "__main__":
    main()
