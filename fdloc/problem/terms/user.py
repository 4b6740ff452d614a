"""A user's own symmetric form, which the argument `terms` of `Problem` adds to a(u, v)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

EXAMPLE = "terms=lambda u, v: u * v * ds"


@dataclass(frozen=True, eq=False)
class UserTerm:
    """A function from a trial and a test function to a UFL form. `UserForm` calls and checks it."""

    function: Callable[[Any, Any], Any]

    @classmethod
    def checked(cls, given: Any) -> "UserTerm | None":
        """The term for the argument `terms`. None gives None."""
        if given is None:
            return None
        is_ufl = hasattr(given, "integrals") or hasattr(given, "ufl_shape")  # which is callable too
        if is_ufl or not callable(given):
            raise TypeError(
                f"terms must be a function from u and v to a UFL form, as in {EXAMPLE}; got "
                f"{type(given).__name__}"
            )
        return cls(given)

    @property
    def stored(self) -> "StoredForm | None":
        """For a loaded result, what the file holds of the form."""
        return self.function if isinstance(self.function, StoredForm) else None


@dataclass(frozen=True)
class StoredForm:
    """What a saved result knows of a user's form: its text."""

    text: str

    def __call__(self, u: Any, v: Any) -> NoReturn:
        raise ValueError(
            "a saved result holds only the text of the form in terms; build the Problem anew to "
            "solve with it"
        )
