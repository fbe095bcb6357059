"""Find y, the pilots and the other inputs among the variables of a user's files.

Each input is called a role. A saved workspace may use a role's name for an unrelated variable.
"""

import math
import warnings
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from turbomp_nn.errors import TurboMPError
from turbomp_nn.files.arrays import ArrayFile

Loaders = dict[str, Callable[[], Any]]


class Roles:
    """Finds a role's variable in the first of several files that has it.

    Attributes:
        names: By role, the variable that the user named, or False for none.
    """

    def __init__(self, files: Sequence[ArrayFile], names: dict[str, Any]) -> None:
        self.files, self.names = files, names

    def needed(self, role: str, own_file: bool = False) -> Loaders:
        """The variables that could be `role`, each with a function that loads it. There is at least one.

        If the first file is given for this role alone, its only array may have any name.
        """
        if found := self._candidates(role):
            return found
        first = self.files[0]
        numeric = [name for name, variable in first.variables.items() if variable.usable]
        if len(numeric) == 1 and (own_file or len(self.files) > 1):
            return {numeric[0]: partial(first.read, numeric[0])}
        for file in self.files:
            if unusable := file.matches(role):  # reading it raises an error that says what is wrong
                return {unusable[0]: partial(file.read, unusable[0])}
        cure = ", or its file with pilots_file=PATH" if role == "pilots" else ""
        raise self.error(f"No variable is called {role}. Name it with names.{role}=NAME{cure}.")

    def optional(self, role: str) -> Any:
        """The values of `role`, or None. A bad variable raises only if the user has named it."""
        found = self._candidates(role)
        found = {role: found[role]} if role in found else found
        try:
            self.require_one(role, found)
            return next(iter(found.values()))() if found else None
        except TurboMPError as error:
            if self.names.get(role):
                raise
            self.ignore(role, str(error))
            return None

    def sizes(self) -> dict[str, int]:
        """N and T, as far as the files hold them. MATLAB stores a whole number as a 1 × 1 double."""
        exact: dict[str, int] = {}
        other_case: dict[str, int] = {}
        invalid = []
        for role in ("N", "T"):
            # In a workspace, N may be the noise, T a duration, and n and t loop counters.
            for name, load in self._candidates(role, single=not self.names.get(role)).items():
                value = load()
                number = value.flat[0]
                if value.size > 1 or not np.isfinite(number) or number != int(number.real) or number.real < 1:
                    invalid.append(role)
                else:
                    (exact if name == role or self.names.get(role) else other_case)[role] = int(number.real)
        if wrong := [role for role in invalid if self.names.get(role) or not (exact or other_case)]:
            raise self.error(
                f"The variable {wrong[0]} must be one positive whole number. Set {wrong[0]}= to override it."
            )
        return exact or other_case

    def require_one(self, role: str, found: Collection[str]) -> None:
        """Refuse several variables for one role."""
        if len(found) > 1:
            raise self.error(f"{' and '.join(found)} could each be {role}. Choose with names.{role}=NAME.")

    def ignore(self, variable: str, reason: str) -> None:
        """Warn that a variable is not used, although it has a role's name."""
        warnings.warn(f"The variable {variable} is not used. {reason}", stacklevel=4)

    def error(self, text: str) -> TurboMPError:
        """An error that lists the files' variables."""
        return TurboMPError(" ".join([text, *(file.contents() for file in self.files)]))

    def _candidates(self, role: str, single: bool = False) -> Loaders:
        """Numeric variables of the role's name; with `single`, only those that are one number."""
        name = self.names.get(role)
        if name is False:
            return {}
        for file in self.files:
            if name in file.variables:
                return {name: partial(file.read, name)}
            found = [own for own in file.matches(str(name or role)) if file.variables[own].usable]
            found = [own for own in found if not single or math.prod(file.variables[own].shape) == 1]
            if found:
                return {own: partial(file.read, own) for own in found}
        if name is not None:
            raise self.error(f"There is no variable {name}; correct names.{role}.")
        return {}
