"""Count the people who deviate from a reference group, and say in sentences what the comparison shows."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from hcica_nipype.design.design import Design
from hcica_nipype.design.reference import reference_group
from hcica_nipype.design.words import grouped
from hcica_nipype.files import counted
from hcica_nipype.results.deviations import CHANGE, Comparison, Visit, by_subject, people_needed
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.statements import network_label
from hcica_nipype.results.tables import DeviationCountRow, DeviationRow, Deviations
from hcica_nipype.results.words import listed

NO_DIAGNOSIS = (
    "This is a research result and not a diagnosis. Head motion, drowsiness, registration or another scanner can all "
    "make a person deviate, and a person without a deviation may still be ill."
)
_UNLIKE = (
    " The covariates, or their changes, lie far outside the reference group's, so a deviation may be missed."
)
_REFERENCE = "reference"
_MOST_NAMED = 3


def _counts(rows: Sequence[DeviationRow], groups: Mapping[str, str], alpha: float) -> list[DeviationCountRow]:
    """Count, for each of the people's `groups` and each network, those who deviate in any measure and visit."""
    deviating = {(row.participant_id, row.network) for row in rows if row.p_adjusted < alpha}
    beyond = {(row.participant_id, row.network) for row in rows if row.beyond_reference}
    tallies = [Counter((groups[person], network) for person, network in one) for one in (deviating, beyond)]
    return [
        DeviationCountRow(group, network, size, *(tally[group, network] for tally in tallies))
        for group, size in Counter(groups.values()).items()
        for network in sorted({row.network for row in rows})
    ]


def _in_words(analysis: Analysis, row: DeviationRow) -> str:
    """Name what a row is about, such as "the low strength of network 3 at visit 2"."""
    measure = row.measure.removesuffix(CHANGE)
    what = f"{measure} of {network_label(analysis, row.network - 1)}"
    if row.measure.endswith(CHANGE):
        return f"the change in the {what} from visit {row.since} to visit {row.session}"
    way = ("high " if row.z > 0 else "low ") * (measure == "strength")
    return f"the {way}{what}" + f" at visit {row.session}" * bool(row.session)


def _verdict(analysis: Analysis, rows: Sequence[DeviationRow], alpha: float) -> str:
    """Say in a sentence, without its subject, whether one person deviates."""
    ranked = sorted(rows, key=lambda row: (row.p_adjusted, row.p, -abs(row.z)))
    p = f"adjusted p = {ranked[0].p_adjusted:.2g}"
    if found := [_in_words(analysis, row) for row in ranked if row.p_adjusted < alpha]:
        return f"deviates in {listed(found, _MOST_NAMED)} ({'smallest ' * (len(found) > 1)}{p})."
    if beyond := [_in_words(analysis, row) for row in ranked if row.beyond_reference]:
        where = listed(beyond, _MOST_NAMED)
        return f"is more extreme than every reference person in {where}, but not significantly ({p})."
    return f"shows no deviation (smallest {p})."


def _method(
    comparison: Comparison, design: Design, rows: Sequence[DeviationRow], alpha: float
) -> Iterator[str]:
    """Yield a sentence on the reference group, and any on what it is too small to show."""
    group = comparison.group
    given = list(dict.fromkeys(name for column in group.columns for name, _ in design.parts[column]))
    yield (
        f"Each person is compared with {comparison.n_people} independent reference people ({group.name})"
        f"{f', given {listed(given)}' * bool(given)}, at an error rate of {alpha:g} for that person."
    )
    if comparison.n_people < people_needed(alpha):
        yield (
            f"That needs at least {people_needed(alpha)} reference people. These can show only who is more extreme "
            f"than all of them, as 1 in {comparison.n_people + 1} healthy people with as many visits is by "
            "chance."
        )
    elif any(row.beyond_reference and row.p_adjusted >= alpha for row in rows):
        yield (
            "Some people are more extreme than every reference person, but cannot reach that error rate. They have "
            "more visits than the reference people, or belong to the group, and so need a larger one."
        )
    for name, levels in design.levels.items():
        present = {design.covariates[name][row] for row in group.rows}
        if name not in group.chosen_by and (absent := [level for level in levels if level not in present]):
            yield f"No reference person has {name} = {listed(absent)}, so its effect counts as a deviation."
    n_visits = Counter(person for person, _ in {(row.participant_id, row.session) for row in rows})
    if max(n_visits.values(), default=0) > 1 and not comparison.has_changes:
        yield "Too few people have two visits in the reference group for the changes between visits to be compared."


def _summary(rows: Sequence[DeviationRow], groups: Mapping[str, str], alpha: float) -> Iterator[str]:
    """Yield a sentence on each group of people."""
    deviating = {row.participant_id for row in rows if row.p_adjusted < alpha}
    beyond = {row.participant_id for row in rows if row.beyond_reference}
    for name, size in Counter(groups.values()).items():
        n_deviating, n_beyond = (sum(groups[person] == name for person in one) for one in (deviating, beyond))
        rest = "all others of them" if name == _REFERENCE else "every reference person"
        yield (
            f"Of {counted(size, 'subject')} in the group “{name}”, {n_deviating} deviated, and {n_beyond} "
            f"{'was' if n_beyond == 1 else 'were'} more extreme than {rest}."
        )


def summarised(
    analysis: Analysis,
    comparison: Comparison,
    visits: Sequence[Visit],
    groups: Mapping[str, str],
    alpha: float,
) -> Deviations:
    """Compare the `visits` with the reference group. `groups` names each person's group, for the counts."""
    rows = list(comparison.rows(visits))
    by_person = grouped(rows, lambda row: row.participant_id)
    visits_of = by_subject(visits)
    extreme = [row for row in rows if row.p_adjusted < alpha or row.beyond_reference]
    extreme.sort(key=lambda row: (row.p_adjusted, row.p))
    return Deviations(
        rows=rows,
        counts=_counts(rows, groups, alpha),
        method=list(_method(comparison, analysis.design, rows, alpha)),
        summary=list(_summary(rows, groups, alpha)),
        verdicts={
            person: _verdict(analysis, own, alpha) + _UNLIKE * comparison.is_unlike(visits_of[person])
            for person, own in by_person.items()
        },
        standing_out=list(dict.fromkeys(row.participant_id for row in extreme)),
    )


def fitted_deviations(analysis: Analysis, spec: str | None, alpha: float) -> tuple[Comparison, Deviations]:
    """Compare each of a fit's own subjects with the reference group that `spec` names, without that subject."""
    design = analysis.design
    comparison = Comparison(analysis, reference_group(design, spec))
    factors = [name for name in comparison.group.chosen_by if name in design.levels]
    members = {design.subjects[row] for row in comparison.group.rows}
    groups = {}
    for row, subject in reversed(list(enumerate(design.subjects))):  # a person's first row decides
        levels = ", ".join(f"{name}={design.covariates[name][row]}" for name in factors)
        groups[subject] = _REFERENCE if subject in members else levels or "others"
    groups = dict(sorted(groups.items(), key=lambda item: (item[1] == _REFERENCE, item[1])))
    return comparison, summarised(analysis, comparison, comparison.fitted, groups, alpha)
