"""The runner of a node's shadow of a tolerance policy."""

from collections.abc import Callable

from edge_agent.core.shadow.shadow import CandidateError
from edge_agent.core.shadow.tolerance_shadow import ToleranceShadow
from edge_agent.core.shadow.verdict import STAGE_BLOCKS
from edge_agent.v1.uplink_pb2 import ENDING_FAILED, ENDING_LEFT, Ending


class ToleranceRunner:
    """A shadow and the length of its stage. It calls `on_fault` if the shadow cannot go on.

    It works only at samples, so it needs no thread.
    """

    def __init__(
        self,
        shadow: ToleranceShadow,
        epoch: int,
        most_epochs: int,
        on_fault: Callable[[Ending.ValueType, str], None],
    ) -> None:
        self.shadow, self._on_fault = shadow, on_fault
        self._first_epoch, self._most_epochs = epoch, most_epochs
        self.epochs = 0

    def end_epoch(self, epoch: int) -> None:
        """Take in the samples that have come since the last call."""
        self.epochs = max(epoch - self._first_epoch, self.epochs)
        if self.epochs > self._most_epochs or len(self.shadow.blocks) > STAGE_BLOCKS:
            return
        try:
            self.shadow.advance()
        except CandidateError as error:
            self._on_fault(ENDING_FAILED, str(error))
        except Exception as error:  # whatever a shadow sets off, the node must go on deciding
            self._on_fault(ENDING_LEFT, f"the shadow of its own policy failed: {error}")
