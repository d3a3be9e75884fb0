"""Finding our variables among a file's, whatever their letter case and whichever struct."""

from collections.abc import Collection, Mapping, Sequence

from krosbl_torch.core.errors import require, require_choice

Names = Mapping[str, str | None]  # the file's name for some of ours, or None to leave one out


def locate(
    present: Collection[str],
    required: Sequence[str],
    optional: Sequence[str],
    names: Names,
    key: str,
) -> dict[str, str]:
    """Map each of our variables to its name among those `present`; leave out what is not there.

    `names` is the user's, who knows it as `key`.
    """
    for ours, theirs in names.items():
        require_choice(f"variable in {key}", ours, [*required, *optional])
        is_name = isinstance(theirs, str | None)
        require(is_name, f"{key}.{ours} must be a variable's name, not {theirs!r}")
    # What the user has named is not on offer for the rest: `y` may well be their X.
    unclaimed = [name for name in present if name not in names.values()]
    matches = {
        ours: _matches(names[ours], present) if ours in names else _matches(ours, unclaimed)
        for ours in (*required, *optional)
    }
    if "W" in matches and "W" not in names:  # a small w is a weight or a noise, never a combiner
        matches["W"] = [name for name in matches["W"] if name.endswith("W")]
    homes = [{_parent(name) for name in matches[ours]} for ours in required]
    for ours in set(optional) - set(names):
        # A `results.noise_var` that lies apart from the pilots says nothing about them.
        nearby = {""}.union(*homes)
        matches[ours] = [name for name in matches[ours] if _parent(name) in nearby]
    return {
        ours: _best(ours, names.get(ours) or ours, candidates, homes, key)
        for ours, candidates in matches.items()
        if candidates
    }


def _parent(name: str) -> str:
    return name.rpartition(".")[0]


def _matches(wanted: str | None, present: Collection[str]) -> list[str]:
    if wanted is None:
        return []
    ending = f".{wanted.strip('/').replace('/', '.')}".lower()  # HDF5 users write /group/name
    return [name for name in present if name == wanted or f".{name}".lower().endswith(ending)]


def _best(ours: str, wanted: str, candidates: list[str], homes: list[set[str]], key: str) -> str:
    """Prefer the candidate beside most of the other variables, then the outermost, then the case.

    `homes` holds, for each required variable, the structs in which it occurs.
    """

    def rank(name: str) -> tuple[bool, int, int, bool]:
        company = sum(_parent(name) in home for home in homes)
        return name == wanted != ours, company, -name.count("."), name.endswith(wanted)

    top = max(map(rank, candidates))
    best = [name for name in candidates if rank(name) == top]
    require(len(best) == 1, f"{ours} could be {' or '.join(best)}: choose with {key}.{ours}")
    return best[0]
