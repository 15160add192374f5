"""The paper's other route to a sample, for covariances that know their colouring operator."""

from grfmpi.base.checks import one_of
from grfmpi.covariance.covariance import METHODS, Covariance
from grfmpi.covariance.draws import Draw
from grfmpi.parallel.errors import together


class OperatorCovariance(Covariance):
    """A covariance whose `sample` also takes method="operator", which solves A z = √M ξ."""

    def draw_by(self, method: str) -> Draw:
        with together(self.layout.comm):
            one_of("method", method, dict.fromkeys([*METHODS, "operator"]))
        if method != "operator":
            return super().draw_by(method)
        self.figures.note({"method": method})
        return self.operator_draw()

    def operator_draw(self) -> Draw:
        """Like `draw`, from the operator; which is `draw` itself unless a subclass has another way."""
        return self.draw
