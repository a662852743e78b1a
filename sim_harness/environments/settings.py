"""The keyword arguments of `make_env`, checked."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from edge_agent.errors import BadInputError


class EnvSettings(BaseModel):
    """The base of each environment's settings, which adds its keys as fields."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def of(cls, **settings: Any) -> Self:
        """The defaults but for these, or an error that names the first bad one."""
        if unknown := sorted(settings.keys() - cls.model_fields.keys()):
            known = ", ".join(cls.model_fields)
            raise BadInputError(f"unknown setting {unknown[0]!r}; there are {known}")
        try:
            return cls(**settings)
        except ValidationError as error:
            fault = error.errors()[0]
            cause = f"{fault['msg'].removeprefix('Input ')}, not {fault['input']!r}"
            raise BadInputError(f"{fault['loc'][0]}: {cause}") from None
