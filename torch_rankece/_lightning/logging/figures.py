"""Hand the diagrams to each of a Trainer's loggers."""

import os
import re
from typing import TYPE_CHECKING, Any

from lightning.fabric.utilities.cloud_io import get_filesystem

from .. import workarounds
from ..types import Trainer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def log_figure(trainer: Trainer, stage: str, name: str, figure: "Figure") -> None:
    step = workarounds.logger_step(trainer, stage)
    # The name is the user's text, so nothing in it may act as a path.
    file = f"{re.sub(r'[^A-Za-z0-9_-]+', '_', name)[-200:]}_step_{step}.png"
    loggers: list[Any] = trainer.loggers or [None]
    for logger in loggers:
        # Classes are compared by name, since each logger exists in both of Lightning's namespaces.
        kinds = {kind.__name__ for kind in type(logger).__mro__}
        if "TensorBoardLogger" in kinds:
            logger.experiment.add_figure(name, figure, global_step=step, close=False)
        elif "WandbLogger" in kinds:
            logger.log_image(name, [figure], step=step)
        elif "MLFlowLogger" in kinds:
            logger.experiment.log_figure(logger.run_id, figure, f"calibration/{file}")
        else:
            root = getattr(logger, "log_dir", None) or trainer.default_root_dir
            folder = os.path.join(root, "calibration")
            filesystem = get_filesystem(folder)
            filesystem.makedirs(folder, exist_ok=True)
            with filesystem.open(os.path.join(folder, file), "wb") as stream:
                figure.savefig(stream, format="png", dpi=130)
