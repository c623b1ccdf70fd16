"""The Lightning module, and a way to fit it many times that leaves no trace."""

import contextlib
import copy
import itertools
import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from nippas_torch._base.errors import InputError, ModelError
from nippas_torch._base.tensors import CPU, as_tensor, seeded_generator
from nippas_torch.models import PINNProblem
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._networks.child import Child, as_child, parent_of
from nippas_torch.trainers._networks.perceptron import Perceptron
from nippas_torch.trainers._networks.reflected import Reflected
from nippas_torch.trainers._networks.sharpened import Sharpened
from nippas_torch.trainers._networks.unknowns import with_unknowns
from nippas_torch.trainers._shocks.law import is_inviscid_law
from nippas_torch.trainers._steps.cohort import training_modes
from nippas_torch.trainers._steps.optimizer import LevenbergMarquardt
from nippas_torch.trainers._survey.split import split
from nippas_torch.trainers._survey.survey import with_foci
from nippas_torch.trainers._time.window import Window
from nippas_torch.trainers._time.windows import Windows
from nippas_torch.trainers._training.recipe import LEAST_SQUARES, VANISHING_VISCOSITY, Stage
from nippas_torch.trainers._training.sharpening import Sharpening
from nippas_torch.trainers._training.training import Aim, Training


class PINNModule(lightning.LightningModule):
    """Trains `network` on `problem` at z (d,).

    One Lightning step is a round: new collocation points, some optimiser steps, and a check
    that logs "held_out_loss". Afterwards the network has its best weights. A "least-squares"
    stage leaves them alone, and its result is the module's own `network`.

    stages: the `Stage`s of the training, in order.
    seed: of the collocation points.

    A checkpoint holds no code, so give `load_from_checkpoint` the `problem=`.

    >>> layers = torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
    >>> network, stages = torch.nn.Sequential(*layers).double(), [Stage("adam", 100)]
    >>> module = PINNModule(Burgers(), [0.02, 1.0], network, stages)  # for Trainer.fit(module)
    """

    def __init__(
        self,
        problem: PINNProblem,
        z: Any,
        network: torch.nn.Module,
        stages: Sequence[Stage],
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        if isinstance(problem, str):
            raise InputError(f"a checkpoint holds no code; load it with problem={problem}(...)")
        # `load_from_checkpoint` passes what `on_save_checkpoint` has written.
        problem = split(problem)
        if isinstance(network, dict) and network.get("has_foci"):
            problem = with_foci(problem)
        self.problem = problem
        self._z = as_tensor(z, "z")
        self._seed = seed
        if isinstance(network, dict):
            blank = with_unknowns(problem, _described(problem, self._z, network))
            network = Child(blank) if network.get("is_child") else blank
        self.network = with_unknowns(problem, network)
        self._stages = [Stage(**one) if isinstance(one, dict) else one for one in stages]
        if self._stages and self._stages[0].optimizer == VANISHING_VISCOSITY:
            self.problem = problem._as_inviscid()
        kinds = {stage.optimizer == LEAST_SQUARES for stage in self._stages}
        if len(kinds) > 1:
            raise InputError(
                f"a {LEAST_SQUARES!r} stage makes a new network, and so needs a fit of its own; "
                "give it to a second PINNModule, or leave it out"
            )
        self._makes_children = kinds == {True}
        if self._makes_children and not isinstance(self.network, Windows):
            self.network = as_child(self.network)
        self._resumed: dict[str, int] | None = None
        self._training: Training | Sharpening | None = None
        self._aim = Aim(is_cold=False)
        #: Of a network in windows: the one in training, and whether the later ones follow it.
        self._window = 0
        self._goes_on = True
        self._earlier_steps = 0
        #: Surrounds each round, during which other networks may run.
        self._while_waiting: Callable[[], AbstractContextManager[None]] = contextlib.nullcontext

    @property
    def _run(self) -> Training | Sharpening:
        assert self._training is not None, "the module has not been fitted"
        return self._training

    @property
    def stop_reason(self) -> str:
        """One of "target", "plateau", "steps", "diverged", or "stopped" from outside."""
        return self._run.reason or "stopped"

    @property
    def held_out_loss(self) -> float:
        """The lowest loss so far on points that were never trained on."""
        return self._run.history.best

    @property
    def steps(self) -> int:
        """The number of optimiser steps so far."""
        return self._earlier_steps + self._run.steps

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        # Lightning has moved the network to its device by now.
        progress = dict(self._resumed or {})
        self._resumed = None
        self._earlier_steps = 0
        self._start(progress.pop("window", 0 if self._goes_on else self._window))
        if progress:
            self._run.resume(**progress)
        return self._run.optimizers

    def _start(self, window: int) -> None:
        problem = self.problem
        network = self.network
        self._window = window
        z = self._z.to(next(network.parameters()))
        if isinstance(network, Windows):
            network.pose(problem, z)
            problem = Window(problem, z, network, window)
            if self._makes_children:
                network.networks[window] = as_child(network.networks[window])
            network = network.networks[window]
        if self._stages[0].optimizer == VANISHING_VISCOSITY:
            objective = Objective(problem, z)
            if not (isinstance(network, Sharpened) and is_inviscid_law(objective)):
                raise ModelError(
                    f"{VANISHING_VISCOSITY!r} needs a law of first order in time with "
                    "`has_shocks`, on a box, and the network of a PINNSolver with this stage"
                )
            self._training = Sharpening(objective, network, self._stages[0], self._seed, self._aim)
            return
        self._training = Training(
            Objective(problem, z), network, self._stages, self._seed, self._aim
        )

    def _next_window(self) -> None:
        """Go on to the next window. A checkpoint from the middle of the time lacks the rest."""
        network = self.network
        if not (self._goes_on and isinstance(network, Windows)) or self._run.reason == "diverged":
            return
        start, end = network.edges[self._window : self._window + 2].tolist()
        if end < 1:
            self._run.finish()
            if self._window + 1 == len(network):
                network.append(min(2 * end - start, 1.0), copy.deepcopy(network.networks[-1]))
            self._earlier_steps += self._run.steps
            self._start(self._window + 1)
            self.trainer.strategy.optimizers = self._run.optimizers

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        network = parent_of(self.network)
        shape: dict[str, Any] = {}
        if isinstance(network, Windows):
            shape = network.description()
        elif isinstance(network, Perceptron):
            sizes = [network.layers[0].shape[1] - 1, *map(len, network.layers)]
            shape = {"sizes": sizes, "steepness": network.steepness}
        if self.problem._foci:
            shape["has_foci"] = True
        if isinstance(self.network, Child):
            shape["is_child"] = True
        if isinstance(network, Sharpened):
            shape |= {"is_sharpened": True, "is_reflected": isinstance(network, Reflected)}
        checkpoint["progress"] = self._training and self._run.progress() | {"window": self._window}
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {
            "problem": type(self.problem).__name__,
            "z": self._z.tolist(),
            "network": shape,
            "stages": [asdict(stage) for stage in self._stages],
            "seed": self._seed,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Without a trainer, only the weights are wanted, and a later fit starts its stages anew.
        self._resumed = checkpoint.get("progress") if self._trainer is not None else None

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def training_step(self, *_: Any) -> None:
        optimizers = self.optimizers()
        optimizer = optimizers[self._run.stage] if isinstance(optimizers, list) else optimizers
        waits = isinstance(self._run.optimizers[self._run.stage], LevenbergMarquardt)
        with self._while_waiting() if waits else contextlib.nullcontext():
            self._run.advance(optimizer)
        loss: Tensor = self._z.new_tensor(self._run.history.latest)
        self.log("held_out_loss", loss, batch_size=1)
        if self._run.reason is not None:
            self._next_window()
        self.trainer.should_stop |= self._run.reason is not None

    def on_train_batch_end(self, *_: Any) -> None:
        # All rounds are one epoch, so these would otherwise look only once, at the end. Each of
        # them answers to one of the two hooks.
        for callback in self.trainer.early_stopping_callbacks:
            callback.on_train_epoch_end(self.trainer, self)
            callback.on_validation_end(self.trainer, self)

    def on_train_epoch_end(self) -> None:
        # The epoch's checkpoint comes next, and should hold the weights that are kept.
        if self.trainer.should_stop:
            self._run.finish()

    def on_train_end(self) -> None:
        self._run.finish()


def _described(problem: PINNProblem, z: Tensor, shape: dict[str, Any]) -> torch.nn.Module:
    """Return a network with the shape of one in a checkpoint."""
    if "windows" in shape:
        return Windows.described(problem, z, shape)
    if "sizes" in shape:
        kind = Sharpened if shape.get("is_sharpened") else Perceptron
        kind = Reflected if shape.get("is_reflected") else kind
        return kind(shape["sizes"], shape["steepness"], seeded_generator(CPU, 0))
    with torch.random.fork_rng(devices=[]):
        own = problem.network()
    if own is None:
        raise InputError("the checkpoint is of a module of your own; load it with network=...")
    return copy.deepcopy(own).double()


class _Interrupts(lightning.Callback):
    """Lightning turns Ctrl-C into exit status 1, and ignores further ones. This undoes both."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGINT)
        self.cause: BaseException | None = None

    def restore(self) -> None:
        # Setting the same handler again would remove one that compiled code has put above it.
        has_changed = signal.getsignal(signal.SIGINT) is not self._handler
        is_main = threading.current_thread() is threading.main_thread()
        if has_changed and is_main and self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)

    def on_exception(self, trainer: Any, module: Any, exception: BaseException) -> None:
        self.cause = exception


def _leave_signals_alone(trainer: lightning.Trainer) -> None:
    """Keep Lightning from taking the program's signals, for which it has no option.

    It would turn SIGTERM into exit status 0. After the fit it would set every signal to what
    `signal.getsignal` gave before, which drops the handlers that compiled code has installed.
    """
    vars(trainer._signal_connector)["register_signal_handlers"] = lambda: None


class _Quiet:
    """Silences Lightning while any thread trains."""

    def __init__(self) -> None:
        self._mutex = threading.Lock()
        self._users = 0
        self._undo = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._mutex:
            self._users += 1
            if self._users > 1:
                return
            for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
                self._undo.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.ERROR)
            self._undo.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", module="lightning")
            # After seed_everything, each fit would reset the program's generators.
            self._undo.enter_context(isolate_rng(include_cuda=False))

    def __exit__(self, *_: object) -> None:
        with self._mutex:
            self._users -= 1
            if self._users == 0:
                self._undo.close()


_QUIET = _Quiet()


class FreshCallbacks:
    """A user's callbacks, which start each network in the state in which they were given."""

    def __init__(self, callbacks: Sequence[Any]) -> None:
        self._callbacks = list(callbacks)
        self._first_states = copy.deepcopy(self._states())

    def _states(self) -> list[dict[str, Any]]:
        # Lightning's own keep more than they declare. A user's may collect things on purpose.
        return [
            dict(vars(one)) if _is_lightnings(one) else copy.deepcopy(one.state_dict())
            for one in self._callbacks
        ]

    def _load(self, states: list[dict[str, Any]]) -> None:
        for callback, state in zip(self._callbacks, states, strict=True):
            if _is_lightnings(callback):
                vars(callback).update(state)
            elif state:
                callback.load_state_dict(state)

    def __call__(self) -> list[Any]:
        self._load(copy.deepcopy(self._first_states))
        return self._callbacks

    @contextlib.contextmanager
    def set_aside(self) -> Iterator[None]:
        """Keep one network's states while others use the same callbacks."""
        states = self._states()
        try:
            yield
        finally:
            self._load(states)


def _is_lightnings(callback: Any) -> bool:
    return type(callback).__module__.startswith("lightning.") and not isinstance(
        callback, lightning.pytorch.callbacks.LambdaCallback
    )


def fit(module: PINNModule, root: Path, options: Mapping[str, Any]) -> None:
    """Fit with a new Trainer. `options` are the user's own arguments for it.

    Logs and checkpoints that name no folder go under `root`, which must be this fit's alone: from
    any other, Lightning might resume a stray SLURM checkpoint.
    """
    interrupts = _Interrupts()
    with _QUIET, training_modes():
        callbacks = list(options.get("callbacks", ()))
        arguments: dict[str, Any] = {
            "devices": 1,
            "max_epochs": 1,
            "log_every_n_steps": 1,
            "default_root_dir": root,
            "plugins": [LightningEnvironment()],
            "inference_mode": False,
            "enable_checkpointing": any(
                isinstance(c, lightning.pytorch.callbacks.Checkpoint) for c in callbacks
            ),
            "enable_progress_bar": any(
                isinstance(c, lightning.pytorch.callbacks.ProgressBar) for c in callbacks
            ),
            "enable_model_summary": False,
            **options,
            "callbacks": [interrupts, *callbacks],
        }
        try:
            trainer = lightning.Trainer(**arguments)
        except (MisconfigurationException, ValueError, ImportError) as error:
            raise ModelError(f"Lightning cannot train with these options: {error}") from error
        _leave_signals_alone(trainer)
        try:
            trainer.fit(module)
        except SystemExit:
            if isinstance(interrupts.cause, KeyboardInterrupt):
                raise interrupts.cause from None
            raise
        finally:
            interrupts.restore()
