"""Train a policy.

-m sweeps over comma-separated values. hydra.run.dir=DIR picks the run folder.
--config-dir DIR adds your own options. --cfg job prints every key that a command would use.
"""

import os
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from marl_zoo._commands import CONF, arguments, config, naming, search, sweeps
from marl_zoo._commands.exits import command
from marl_zoo._commands.wording import explained
from marl_zoo.errors import InputError


@command  # Here too, or Hydra would add lines of its own to the message.
def _job(settings: DictConfig) -> float | None:
    """A sweep's job returns its final return, for a sweeper to maximise."""
    from marl_zoo.runs.folder import RunFolder  # Here, so that --help does not load torch.
    from marl_zoo.runs.training import train_run

    folder = RunFolder(Path(HydraConfig.get().runtime.output_dir))
    sweep = HydraConfig.get().mode == RunMode.MULTIRUN
    with sweeps.entry(folder.path) if sweep else naming.tidy(folder.path):
        train_run(folder.as_begun(config.plain(settings), config.stated()), folder.path)
        if sweep and (summary := folder.summary()):
            return summary["final_return"]
    return search.failure(HydraConfig.get())


@command
def main() -> None:
    if {"-h", "--help"} & set(sys.argv):
        print(arguments.usage("train", __doc__))
        return
    sys.argv[1:] = arguments.complete(sys.argv[1:])
    if "TORCHELASTIC_RUN_ID" in os.environ and {"-m", "--multirun"} & set(sys.argv):
        raise InputError("A sweep cannot run under torchrun. Use hydra/launcher=joblib instead.")
    with explained(sys.argv[1:]), sweeps.closing():
        hydra.main(str(CONF), "config", version_base="1.3")(_job)()


if __name__ == "__main__":
    main()
