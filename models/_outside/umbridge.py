"""A client for models that are served through UM-Bridge."""

import json
import math
import re
import threading
from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any

import numpy as np
from torch import Tensor

from nippas_torch._base.errors import InputError, ModelError, SolveError
from nippas_torch._base.secrets import masked
from nippas_torch._base.tensors import as_tensor
from nippas_torch._solver.blackbox import Solution
from nippas_torch._solver.capabilities import Capabilities, Capable
from nippas_torch.models._outside.server_queue import Ticket

# Servers print these as their language does, which is not JSON.
_LOWER_CASE_NAN = re.compile(r"(?<=[\[,]) *-?(nan|inf)\b")
# A request that has timed out holds up later ones for at most this many further time limits.
_PATIENCE = 20


class _UnreachableError(ModelError, SolveError):
    """A study treats it as a failed solve, and so waits for the end of an outage."""


class UMBridgeModel(Capable):
    """The model `name` at `url`, as a plain function. Needs the `umbridge` extra.

    The inputs fill the model's input vectors in order, and its output vectors are joined.

    config: the JSON options that go with each request.
    timeout: the seconds that the server may work on a request. Waiting for its turn does not count.

    >>> model = UMBridgeModel("http://localhost:4242", "forward")  # doctest: +SKIP
    """

    def __init__(
        self,
        url: str,
        name: str,
        *,
        config: Mapping[str, Any] | None = None,
        timeout: float | None = None,
    ) -> None:
        self.url = url.rstrip("/")
        self.name = name
        self.config = _as_json(config or {})
        self.timeout = timeout
        try:
            self._sizes: list[int] = self._post("InputSizes", min(timeout or 30, 30))["inputSizes"]
            self._support = self._post("ModelInfo", min(timeout or 30, 30))["support"]
        except _UnreachableError:
            raise
        except SolveError as error:
            raise InputError(str(error)) from None
        self._offers_gradients = self._support.get("Gradient") or self._support.get("ApplyJacobian")

    @property
    def _address(self) -> str:
        """The address as messages show it, which is without a password or a token."""
        return masked(self.url)

    def settings(self) -> dict[str, Any]:
        """Return what identifies the model. The server's address may change between runs."""
        return {"model": self.name, "config": self.config}

    def _inputs(self, z: Tensor) -> list[list[float]]:
        point = as_tensor(z, "z")
        if point.shape != (sum(self._sizes),):
            raise ModelError(
                f"{self.name} takes {sum(self._sizes)} inputs, got shape {tuple(point.shape)}"
            )
        return [part.tolist() for part in point.split(self._sizes)]

    def _evaluate(self, z: Tensor) -> list[list[float]]:
        vectors = self._ask("Evaluate", input=self._inputs(z))["output"]
        return [[math.nan if value is None else value for value in one] for one in vectors]

    def __call__(self, z: Tensor) -> list[float]:
        return [value for vector in self._evaluate(z) for value in vector]

    def _capabilities(self) -> Capabilities:
        return Capabilities(self._with_gradient, has_useful_gradients=bool(self._offers_gradients))

    def _with_gradient(self, z: Tensor) -> Solution:
        """Solve, and ask for the derivatives in the cheapest way that the server offers."""
        if not self._offers_gradients:
            raise ModelError(
                f"the server offers neither Gradient nor ApplyJacobian for {self.name}; leave "
                "gradients=False"
            )
        inputs = self._inputs(z)
        outputs = self._evaluate(z)

        def block(row: int, column: int) -> np.ndarray:
            where = {"input": inputs, "outWrt": row, "inWrt": column}
            # A gradient costs one request for each output, and a Jacobian one for each input.
            is_adjoint_cheaper = len(outputs[row]) <= len(inputs[column])
            has_jacobian = self._support.get("ApplyJacobian")
            if self._support.get("Gradient") and (is_adjoint_cheaper or not has_jacobian):
                units = np.eye(len(outputs[row])).tolist()
                return np.array([self._ask("Gradient", sens=u, **where)["output"] for u in units])
            units = np.eye(len(inputs[column])).tolist()
            return np.array([self._ask("ApplyJacobian", vec=u, **where)["output"] for u in units]).T

        blocks = [[block(i, j) for j in range(len(inputs))] for i in range(len(outputs))]
        return Solution(np.concatenate(outputs), gradient=np.block(blocks))

    def _ask(self, route: str, **body: Any) -> dict[str, Any]:
        """Post a request that solves. A server cannot be told to stop, so it is waited for."""
        if self.timeout is None:
            return self._post(route, None, **body)
        ticket = Ticket(self.url)
        reply: Future[dict[str, Any]] = Future()

        def post() -> None:
            try:
                reply.set_result(self._post(route, None, **body))
            except Exception as error:
                reply.set_exception(error)

        reply.add_done_callback(lambda _: ticket.hand_in())
        threading.Thread(target=post, daemon=True).start()
        if ticket.wait(reply, self.timeout):
            return reply.result()
        giving_up = threading.Timer(max(_PATIENCE * self.timeout, 60), ticket.hand_in)
        giving_up.daemon = True
        giving_up.start()
        raise SolveError(f"{self._address} timed out after {self.timeout:g} s")

    def _post(self, route: str, timeout: float | None, **body: Any) -> dict[str, Any]:
        # The protocol is spoken directly: umbridge's own client has no time-out and fails on NaN.
        try:
            import requests
        except ImportError:
            raise InputError('UMBridgeModel needs the extra: pip install ".[umbridge]"') from None
        try:
            response = requests.post(
                f"{self.url}/{route}",
                json={"name": self.name, "config": self.config, **body},
                timeout=timeout,
            )
        except requests.Timeout:
            raise SolveError(f"{self._address} timed out after {timeout:g} s") from None
        except requests.RequestException as error:
            raise _UnreachableError(
                f"cannot reach the UM-Bridge server at {self._address}: {masked(str(error))}"
            ) from None
        try:
            reply = json.loads(_LOWER_CASE_NAN.sub("NaN", response.text))
        except ValueError:
            raise SolveError(
                f"{self._address} answered {response.status_code}: {response.text[:300]}"
            ) from None
        if "error" in reply:
            raise SolveError(
                f"{self._address} answered: {reply['error'].get('message', reply['error'])}"
            )
        return reply


def _as_json(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with NumPy's and torch's numbers and arrays as plain ones."""
    try:
        text = json.dumps(dict(config), default=lambda one: one.tolist(), allow_nan=False)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"config must hold finite numbers, texts, lists and dictionaries: {error}"
        ) from None
    return json.loads(text)
