"""GS adapters for peft. Importing this module is what lets peft create and load them."""

from groupshuffle._extras import require

require("peft", extra="peft")

from groupshuffle.peft._config import GSConfig  # noqa: E402
from groupshuffle.peft._fusion import fuse  # noqa: E402
from groupshuffle.peft._heads.fitting import fit_head  # noqa: E402
from groupshuffle.peft._plan import plan  # noqa: E402
from groupshuffle.peft._registration import register as _register  # noqa: E402
from groupshuffle.peft._strength import set_strength  # noqa: E402
from groupshuffle.peft._trainer import prepare_trainer  # noqa: E402

__all__ = ["GSConfig", "fit_head", "fuse", "plan", "prepare_trainer", "set_strength"]

_register()
