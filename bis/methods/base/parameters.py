"""The base of every method's parameters, and the keys that several methods share."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator

from bis.errors import suggestion
from bis.messages import Key, joined
from bis.methods.base.rules import Only, Rule, Rules


def note_product(name: str, info: ValidationInfo) -> str:
    """Record, while a job is checked, that it reads this product."""
    if info.context is not None:
        info.context.add(name.removesuffix("^2"))
    return name


def product_of(job: str, name: str) -> str:
    """The reference to one product of JOB or JOB@VERSION."""
    job_name, at_sign, version = job.partition("@")
    return f"{job_name}/{name}{at_sign}{version}"


def _note_job(job: str, info: ValidationInfo) -> str:
    note_product(product_of(job.partition("/")[0], "*"), info)
    return job


def _ascending(pair: list[Any]) -> list[Any]:
    if pair[0] > pair[1]:
        raise ValueError("the first number must not be above the second")
    return pair


def _as_pair(years: Any) -> Any:
    return [years, years] if type(years) is int else years


def _thick(pair: list[float]) -> list[float]:
    if pair[0] >= pair[1]:
        raise ValueError("the bottom must be below the top, as in [0, 30]")
    return pair


Product = Annotated[str, Field(min_length=1), AfterValidator(note_product)]
"""NAME or NAME@VERSION. Validation gathers these, which is how a job's dependencies are known before it runs."""
JobName = Annotated[str, Field(min_length=1), AfterValidator(_note_job)]
"""JOB or JOB@VERSION, for a method that reads several of a job's products."""
Collapse = Literal["auto"] | dict[str, str] | None
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Depth = Annotated[list[float], Field(min_length=2, max_length=2), AfterValidator(_thick)]
DepthOrRange = Annotated[list[float], Field(min_length=2, max_length=2), AfterValidator(_ascending)]
Years = Annotated[list[int], Field(min_length=2, max_length=2), BeforeValidator(_as_pair), AfterValidator(_ascending)]
"""A first and a last year. One year stands for both."""
DepthMethod = Literal["auto", "mean", "spline"]
Names = Annotated[list[str], Field(min_length=1)]


class Keys(BaseModel):
    """A table of a job file. Each field's docstring is its entry in the reference."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )
    rules: ClassVar[Rules] = ()
    """When its keys apply. The rules of its base classes hold as well."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        if unknown_keys := [key for key in table if key not in cls.model_fields]:
            raise ValueError(
                " ".join(f"There is no key '{key}' here. {suggestion(key, cls.model_fields)}" for key in unknown_keys)
            )
        return table

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        if complaints := [complaint for rule in self.all_rules() for complaint in rule.complaints(self)]:
            raise ValueError(joined("\n  ", complaints))
        return self

    @classmethod
    def all_rules(cls) -> list[Rule]:
        """Its own rules and those that it inherits, except for those on keys that it does without."""
        rules = [rule for base in cls.__mro__ for rule in vars(base).get("rules", ())]
        return [rule for rule in rules if all(key.partition(".")[0] in cls.model_fields for key in rule.keys)]

    def uses_seed(self) -> bool:
        """Whether a job with these keys draws random numbers, if its method has the key `seed`."""
        return True

    def lacks_seed(self) -> bool:
        """Whether the job uses random numbers and gives no seed."""
        return getattr(self, "seed", 0) is None and self.uses_seed()

    def one_of(self, *keys: str, required: bool = True) -> Self:
        """Refuse unless exactly one of the keys is given, or at most one."""
        present = [key for key in keys if getattr(self, key) is not None]
        if len(present) > 1:
            raise ValueError("Give only one of " + joined(" and ", map(Key, present)) + ".")
        if required and not present:
            raise ValueError(("Give one of " if len(keys) > 1 else "Give ") + joined(" and ", map(Key, keys)) + ".")
        return self


class Seeded(Keys):
    """The key of a method that uses random numbers."""

    seed: Annotated[int, Field(ge=0, lt=2**32)] | None = None
    """Seed of the random numbers. When it is left out, one is drawn, stored with the job and used again."""


class Layered(Keys):
    """Which of a site's observations count."""

    depth: Depth | None = None
    """Top and bottom in cm, for a property that is measured by layer."""
    depth_method: DepthMethod = "mean"
    """How layers are averaged over the depth range: weighted by their thickness, with a slope within those that the
    range cuts ("auto"), or by an equal-area spline.
    """
    min_coverage: Annotated[float, Field(ge=0, le=1)] = 0.5
    """The share of `depth` that must have been measured at a site."""
    lab_methods: Names | None = None
    """Use only values by these lab methods."""
    years: Years | None = None
    """Use only observations of this year, or from the first to the last of two years."""

    rules: ClassVar[Rules] = (
        Only("depth_method", "min_coverage").when(
            "with a depth range", lambda keys: keys.depth or getattr(keys, "depths", None), "give depth"
        ),
    )

    def request(self, name: str, surveys: list[str] | None, visits: str = "latest") -> dict[str, Any]:
        """The request by which `Inputs.values` reads these observations of a property."""
        request: dict[str, Any] = {
            "property": name,
            "surveys": surveys,
            "lab_methods": self.lab_methods,
            "years": self.years,
            "visits": visits,
        }
        if self.depth:
            request |= {"depth": self.depth, "depth_method": self.depth_method, "min_coverage": self.min_coverage}
        return request


class Observed(Layered):
    """Which observations a map is made from."""

    depth_method: DepthMethod = "auto"
    """How layers are averaged over the depth range. "auto" gives a layer that the range cuts the slope that its
    neighbours show, and states the error of that. "mean" takes each layer as even, and "spline" is the equal-area one.
    """
    property: str
    """What is mapped."""
    surveys: Names | None = None
    """The surveys to use. By default all."""
    visits: Literal["latest", "all"] = "latest"
    """Whether a revisited site counts with its latest visit, or with all of them."""
