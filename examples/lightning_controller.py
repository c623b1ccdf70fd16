"""Train a Lightning model through a surrogate: it learns the heating that gives a temperature."""

import lightning
import torch

import nippas_torch as nt


def oven(z):
    """Stands in for a slow solver."""
    power, draught = z
    return {"temperature": 20 + 90 * power**0.8 / (1 + draught)}


class Controller(lightning.LightningModule):
    def __init__(self, surrogate):
        super().__init__()
        self.save_hyperparameters()
        self.surrogate = surrogate
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)
        )

    def forward(self, wanted, draught):
        """Return the temperature that the chosen power gives."""
        power = 1 + 3 * self.layers(torch.stack([wanted / 30 - 4, 4 * draught - 2], 1)).sigmoid()
        return self.surrogate(torch.stack([power[:, 0], draught], 1))[:, 0]

    def training_step(self, batch):
        wanted, draught = batch.T
        return (self(wanted, draught) - wanted).square().mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


space = nt.Box({"power": (1, 4), "draught": (0.2, 0.8)})
surrogate = nt.Study(oven, space).run(30, tol=1e-3).surrogate.float()
cases = nt.Box({"wanted": (105, 150), "draught": (0.2, 0.8)}).sample(512).float()
trainer = lightning.Trainer(max_epochs=60, logger=False, enable_checkpointing=False)
trainer.fit(Controller(surrogate), torch.utils.data.DataLoader(cases, 64))
trainer.save_checkpoint("controller.ckpt")

controller = Controller.load_from_checkpoint("controller.ckpt", weights_only=True).cpu()
print("mean miss in degrees:", (controller(*cases.T) - cases[:, 0]).abs().mean().item())
