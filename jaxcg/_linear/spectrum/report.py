"""What `diagnose` finds, and the advice that follows from it."""

import dataclasses
import math

from jaxcg._core.kinds import stored
from jaxcg._core.pytrees import PyTree


@stored
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """Estimates about an operator. Printing it gives a report.

    Attributes:
        symmetry_defect: ‖A − Aᴴ‖ / ‖A‖ in the Frobenius norm.
        smallest_eigenvalue, largest_eigenvalue: Of the symmetric part of A, times M if one was
            given. The true ones lie at or beyond these.
        condition_number: Their ratio; infinite unless both are clearly positive.
        negative_curvature: A unit vector v with vᴴA v < 0, or `None` if none was met.
        expected_iterations: Steps for `cg` to reach `rtol`, or `None` if it cannot be expected to.
        attainable_accuracy: The relative error, and at worst residual, that rounding may leave.
        advice: What to try, most important first.
    """

    symmetry_defect: float
    smallest_eigenvalue: float
    largest_eigenvalue: float
    condition_number: float
    negative_curvature: PyTree
    expected_iterations: int | None
    attainable_accuracy: float
    advice: tuple[str, ...]
    _subject: str
    _rtol: float

    def __repr__(self) -> str:
        steps = self.expected_iterations
        met = self.negative_curvature is not None
        rows = {
            "symmetry defect": f"{self.symmetry_defect:.1e}",
            "eigenvalues": f"{self.smallest_eigenvalue:.4g} to {self.largest_eigenvalue:.4g}",
            "condition number": f"{self.condition_number:.3g}",
            "negative curvature": "found: see `.negative_curvature`" if met else "none met",
            "iterations": f"about {steps:,} to rtol={self._rtol:g}" if steps is not None else "-",
            "attainable accuracy": f"{self.attainable_accuracy:.0e} at worst",
        }
        lines = [f"  {name:<21}{text}" for name, text in rows.items()]
        heading = f"Diagnosis of {self._subject}. These are estimates, from random vectors."
        return "\n".join([heading, *lines, "What to try:", *(f"  - {a}" for a in self.advice)])


@dataclasses.dataclass(frozen=True)
class Faults:
    not_finite: bool
    not_linear: bool
    not_symmetric: bool
    indefinite: bool
    negative: bool
    singular: bool
    bad_preconditioner: bool

    def advice(self) -> list[str]:
        if self.not_finite:
            return ["A product with A or M holds NaN or infinity: check their entries."]
        # Only the symmetric part was studied, and no solver for the whole needs it definite.
        moot = ("negative", "indefinite", "singular") if self.not_symmetric else ()
        return [
            text for name, text in _REMEDIES.items() if getattr(self, name) and name not in moot
        ]


_REMEDIES = {
    "not_linear": "A is not linear: A(u + v) differs from A(u) + A(v). Move constant terms into b.",
    "not_symmetric": (
        "A is not symmetric, so CG does not apply: use `jaxcg.gmres` or, in less memory, "
        "`jaxcg.bicgstab`. If it is singular too, use `jaxcg.lstsq`."
    ),
    "negative": "A is negative definite: solve (−A) x = −b.",
    "indefinite": (
        "A is indefinite, so CG may break down: use `jaxcg.minres`, or add a multiple of the "
        "identity that outweighs the smallest eigenvalue."
    ),
    "singular": (
        "A is singular in this precision, so CG converges only if b lies in its range: add a "
        "multiple of the identity, fix the free unknowns, or use `jaxcg.lstsq`. If its diagonal "
        "is very uneven it may only be badly scaled: pass `M=jaxcg.precond.jacobi(A)`."
    ),
    "bad_preconditioner": "M is not symmetric positive definite: try without it.",
}
WRONG_IN_A_BATCH = (
    "Under `jax.vmap`, A or M gives other products than one at a time. JAX 0.10.2 miscompiles some "
    "sums on a CPU. jaxcg guards its own calls, but not yours: upgrade JAX, or set "
    "`XLA_FLAGS=--xla_cpu_experimental_ynn_fusion_type=`. Otherwise check its batching rule."
)
NO_FAULT = "No fault was found. If a solve fails, check b, x0, `rtol` and `maxiter`."


def tuning_advice(
    steps: int, size: int, rtol: float, accuracy: float, condition: float, plain_condition: float
) -> list[str]:
    """For an operator that CG applies to. `plain_condition` is the condition number without M."""
    advice = []
    if accuracy > rtol:
        advice.append(
            f"Rounding may keep rtol={rtol:g} out of reach: if the solve stagnates, loosen it "
            f"towards {min(accuracy, 0.1):.0e}, or use float64 if you do not yet."
        )
    if condition > 1.5 * plain_condition:
        advice.append(f"M makes matters worse: the condition number of A is {plain_condition:.3g}.")
    if steps > 10 * size:
        advice.append(f"Raise `maxiter` to {10 ** math.ceil(math.log10(2 * steps)):,}.")
    if steps > 100:
        advice.append("A better preconditioner `M` would cut the iterations: see `jaxcg.precond`.")
    return advice
