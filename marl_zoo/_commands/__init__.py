"""What the commands share. With them, the only code that knows Hydra."""

import os
from pathlib import Path

# Torch's idle threads would spin for milliseconds, on cores that another run could use. Its OpenMP
# library reads these when it loads, which every command does later.
os.environ.setdefault("GOMP_SPINCOUNT", "2000")
os.environ.setdefault("KMP_BLOCKTIME", "0")

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
