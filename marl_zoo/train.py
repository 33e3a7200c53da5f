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

from marl_zoo._commands import config, sweeps
from marl_zoo._commands.exits import command
from marl_zoo.errors import InputError


@command  # Here too, or Hydra would add lines of its own to the message.
def _job(settings: DictConfig) -> None:
    from marl_zoo.runs.training import train_run  # Here, so that --help does not load torch.

    folder = Path(HydraConfig.get().runtime.output_dir)
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        with sweeps.entry():
            train_run(config.plain(settings), folder)
    else:
        with config.tidy(folder):
            train_run(config.plain(settings), folder)


@command
def main() -> None:
    if {"-h", "--help"} & set(sys.argv):
        print(config.usage("train", __doc__))
        return
    sys.argv[1:] = config.complete(sys.argv[1:])
    if "TORCHELASTIC_RUN_ID" in os.environ and {"-m", "--multirun"} & set(sys.argv):
        raise InputError("A sweep cannot run under torchrun. Use hydra/launcher=joblib instead.")
    with config.explained(), sweeps.closing():
        hydra.main(str(config.FOLDER), "config", version_base="1.3")(_job)()


if __name__ == "__main__":
    main()
