"""The settings among which hypre's best is sought. Each list starts with a safe one, whose time limits the others'."""

from dataclasses import dataclass
from enum import IntEnum


class Krylov(IntEnum):
    """The numbers are those of hypre_driver.h."""

    NONE = 0
    CG = 1
    GMRES = 2
    BiCGSTAB = 3


class Relaxation(IntEnum):
    """The numbers are PFMG's. The symmetric red-black smoother reverses the colours on the way up, as CG needs."""

    JACOBI = 1
    SYMMETRIC_RED_BLACK = 2
    RED_BLACK = 3


@dataclass(frozen=True)
class Pfmg:
    krylov: Krylov
    relaxation: Relaxation
    galerkin: bool = False
    skip: bool = True
    sweeps: int = 1
    constant: int = 0
    """1 stores every entry as a constant, and 2 all but the diagonal."""

    program = "hypre_pfmg"

    def options(self) -> list[int]:
        return [self.relaxation, not self.galerkin, self.skip, self.sweeps, self.constant]

    def __str__(self) -> str:
        smoother = "Jacobi" if self.relaxation == Relaxation.JACOBI else "red-black"
        words = [f"{self.krylov.name} + PFMG" if self.krylov else "PFMG", f"{smoother} V({self.sweeps},{self.sweeps})"]
        return ", ".join(
            words + ["Galerkin"] * self.galerkin + ["skip"] * self.skip + ["constant"] * (self.constant > 0)
        )


class Aggressive(IntEnum):
    """The interpolation of a first level that is coarsened aggressively. The numbers are BoomerAMG's."""

    NO = 0
    MULTIPASS = 4
    TWO_STAGE = 5


@dataclass(frozen=True)
class BoomerAmg:
    """All else is hypre's default: HMIS coarsening, extended+i interpolation and l1 Gauss-Seidel."""

    krylov: Krylov
    aggressive: Aggressive

    program = "hypre_boomeramg"

    def options(self) -> list[int]:
        return [self.aggressive]

    def __str__(self) -> str:
        interpolation = self.aggressive.name.lower().replace("_", "-")
        return f"{self.krylov.name} + BoomerAMG" + (f", aggressive, {interpolation}" if self.aggressive else "")


Setting = Pfmg | BoomerAmg

FOR_MODEL_PROBLEMS: list[Setting] = [
    Pfmg(Krylov.CG, Relaxation.JACOBI, galerkin=True),
    Pfmg(Krylov.CG, Relaxation.SYMMETRIC_RED_BLACK),
    Pfmg(Krylov.CG, Relaxation.SYMMETRIC_RED_BLACK, sweeps=2),
    Pfmg(Krylov.NONE, Relaxation.RED_BLACK, sweeps=2),
    Pfmg(Krylov.NONE, Relaxation.RED_BLACK, skip=False),
]
FOR_CONSTANT_K: list[Setting] = [Pfmg(Krylov.CG, Relaxation.SYMMETRIC_RED_BLACK, constant=mode) for mode in (1, 2)]
FOR_MATERIALS: list[Setting] = [
    BoomerAmg(Krylov.CG, Aggressive.MULTIPASS),
    Pfmg(Krylov.CG, Relaxation.SYMMETRIC_RED_BLACK),
    Pfmg(Krylov.CG, Relaxation.JACOBI, galerkin=True),
    Pfmg(Krylov.CG, Relaxation.JACOBI, galerkin=True, skip=False),
    BoomerAmg(Krylov.CG, Aggressive.TWO_STAGE),
    BoomerAmg(Krylov.CG, Aggressive.NO),
]
FOR_TENSORS: list[Setting] = [setting for setting in FOR_MATERIALS if isinstance(setting, BoomerAmg)]
FOR_FLOWS: list[Setting] = [
    setting
    for krylov in (Krylov.GMRES, Krylov.BiCGSTAB)
    for setting in (
        BoomerAmg(krylov, Aggressive.MULTIPASS),
        Pfmg(krylov, Relaxation.RED_BLACK),
        Pfmg(krylov, Relaxation.RED_BLACK, skip=False),
        Pfmg(krylov, Relaxation.JACOBI, galerkin=True, skip=False),
        BoomerAmg(krylov, Aggressive.TWO_STAGE),
        BoomerAmg(krylov, Aggressive.NO),
    )
]
