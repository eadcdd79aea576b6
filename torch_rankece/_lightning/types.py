"""Lightning's classes, each of which exists in both of its namespaces."""

import lightning.pytorch
import pytorch_lightning

Trainer = lightning.pytorch.Trainer | pytorch_lightning.Trainer
Model = lightning.pytorch.LightningModule | pytorch_lightning.LightningModule
