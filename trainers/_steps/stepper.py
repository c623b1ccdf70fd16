"""Takes rounds on a device, in as few stacks as their shapes and the memory allow."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from enum import IntEnum

import torch

from nippas_torch.trainers._networks.child import parent_of
from nippas_torch.trainers._networks.perceptron import Perceptron, trainable, weight_count
from nippas_torch.trainers._steps.graphs import Graphs
from nippas_torch.trainers._steps.round import Round
from nippas_torch.trainers._steps.stack import Stack, shape_of

# The first step and its graph each hold a step's memory, and estimates need some too.
_MEMORY_SHARE = 0.25


class Sharing(IntEnum):
    """How much of a problem's code its networks can share. Each is tried until it fails."""

    #: The conditions do not hold z.
    CONDITIONS = 0
    #: `conditions(z)` works under vmap.
    POSING = 1
    #: Each network has a stack to itself, and so still a graph.
    NOTHING = 2
    #: The code does not work under vmap.
    NO_STACK = 3


class Stepper:
    """It serves one problem, and keeps its stacks until it is closed."""

    def __init__(self) -> None:
        self.sharing = Sharing.CONDITIONS
        #: The most networks that a stack may have, since memory ran out with more.
        self.largest = 2**30
        #: A round that got no stack even alone. Later ones may, once others have freed memory.
        self._too_large: Round | None = None
        self._stacks: dict[Hashable, list[Stack]] = defaultdict(list)
        self._graphs: Graphs | None = None

    def close(self) -> None:
        self._stacks.clear()
        if self._graphs is not None:
            self._graphs.close()

    def take(self, rounds: Sequence[Round]) -> dict[Round, Exception]:
        """Take all rounds, and return the errors of those that could not be taken."""
        errors: dict[Round, Exception] = {}
        left = list(rounds)
        while left:
            key = self._key(left[0])
            if key is None:
                one = left.pop(0)
                try:
                    one.take_alone()
                except Exception as error:
                    errors[one] = error
                continue
            alike = [one for one in left if self._key(one) == key]
            if self._has_taken(key, alike := alike[: self._room_for(alike)]):
                left = [one for one in left if one not in alike]
        return errors

    def _key(self, one: Round) -> Hashable:
        """Return what the rounds of a stack share, or None for a round that gets no stack."""
        is_own = not isinstance(parent_of(one.network), Perceptron)
        if is_own or one is self._too_large:
            return None
        if one.objective.z.is_cpu or self.sharing is Sharing.NO_STACK:
            return None
        return shape_of(one), one.objective if self.sharing is Sharing.NOTHING else None

    def _room_for(self, rounds: Sequence[Round]) -> int:
        first = rounds[0]
        z = first.objective.z
        if not z.is_cuda or len(rounds) == 1:
            return self.largest
        weights = weight_count(trainable(first.network))
        residuals = first.objective.rows_of(first.batch)[-1].stop
        # The Jacobian with its products, and the Gram matrix with its copy and its factor.
        each = z.element_size() * weights * (3 * residuals + 4 * weights)
        free = torch.cuda.mem_get_info(z.device)[0] + torch.cuda.memory_reserved(z.device)
        free -= torch.cuda.memory_allocated(z.device)
        return min(self.largest, max(1, int(_MEMORY_SHARE * free / each)))

    def _has_taken(self, key: Hashable, rounds: Sequence[Round]) -> bool:
        """Take rounds together. If that fails, leave them as they are, and settle for less."""
        try:
            stack = self._stack_for(key, rounds)
            stack.load(rounds)
            if stack.has_their_conditions(rounds):
                stack.take_steps(max(one.steps for one in rounds))
                stack.unload(rounds)
                return True
            self.sharing = Sharing(self.sharing + 1)
        except Exception as error:
            # A capture that runs out of memory may end in another error.
            if not any(
                isinstance(one, torch.OutOfMemoryError) for one in (error, error.__context__)
            ):
                # Users' code may fail in any way under vmap. A true fault shows again without it.
                self.sharing = Sharing(self.sharing + 1)
            elif len(rounds) == 1:
                self._too_large = rounds[0]
            else:
                self.largest = len(rounds) // 2
        self.close()
        return False

    def _stack_for(self, key: Hashable, rounds: Sequence[Round]) -> Stack:
        """An idle row costs as much as a network, and a new graph as much as ten steps."""
        stacks = self._stacks[key]
        fitting = [one for one in stacks if len(rounds) <= one.capacity <= 1.5 * len(rounds)]
        if fitting:
            return min(fitting, key=lambda one: one.capacity)
        device = rounds[0].objective.z.device
        if self._graphs is None and device.type == "cuda":
            self._graphs = Graphs(device)
        poses_again = self.sharing is Sharing.POSING
        stacks.append(Stack(rounds[0], len(rounds), self._graphs, poses_again=poses_again))
        return stacks[-1]
