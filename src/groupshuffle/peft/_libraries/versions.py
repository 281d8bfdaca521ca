"""The versions of peft and transformers that the bridge is known to work with."""

import re
import warnings

from groupshuffle._extras import require

PEFT = (0, 22)
OLDEST_TRANSFORMERS = (5, 7)
_REMEDY = "pip install 'groupshuffle[peft]' installs a version that works"


def check_versions() -> None:
    """Refuse what is too old, and warn of a newer peft, whose private parts may have moved."""
    for name, oldest in (("peft", PEFT), ("transformers", OLDEST_TRANSFORMERS)):
        installed = require(name, extra="peft").__version__
        found = tuple(map(int, re.findall(r"\d+", installed)[:2]))
        wanted = f"{name} {oldest[0]}.{oldest[1]}"
        if found < oldest:
            raise ImportError(f"GS adapters need {wanted}, and {installed} is too old: {_REMEDY}")
        if name == "peft" and found > oldest:
            warnings.warn(
                f"GS adapters are tested with {wanted}, not with {installed}, and may fail or "
                f"misbehave: {_REMEDY}",
                stacklevel=2,
            )
