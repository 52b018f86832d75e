"""The whole config, and its `ofdm` and `link` sections."""

from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool, field_validator, model_validator

from gr_pnc.config.air import Air
from gr_pnc.config.radio import Radio
from gr_pnc.lattice.coding import Coding
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.precoding import find_precoder
from gr_pnc.settings import AnyCase, Count, Milliseconds, Seconds, Section

VERSION = 1

Scheme = Literal["alem", "slem", "dlem", "stem", "xor", "routing", "auto"]


class Ofdm(Section):
    fft_size: Count = 64
    prefix: Count = 16

    @property
    def numerology(self) -> Numerology:
        return Numerology(self.fft_size, self.prefix)

    @model_validator(mode="after")
    def _can_work(self) -> "Ofdm":
        Numerology(self.fft_size, self.prefix)
        return self


class Link(Section):
    scheme: Annotated[Scheme, AnyCase] = "dlem"
    lead_ms: Milliseconds = Field(default=10, ge=0.5, le=200)
    cycle_ms: Milliseconds | None = Field(default=None, ge=0.2, le=50)
    adaptive: StrictBool = False
    precoding: StrictBool = True
    rotation: StrictBool = True
    timeout_s: Seconds = Field(default=10, ge=0.5, le=1e6)
    express_bytes: Count = Field(default=256, ge=0, le=65535)
    queue_bytes: Count = Field(default=131072, ge=2048, le=1 << 24)
    deadline_ms: Milliseconds | None = Field(default=None, gt=0, le=60_000)
    precoder: str = "inversion"
    rate_control: str = "learning"

    @field_validator("precoder")
    @classmethod
    def _known_precoder(cls, name: str) -> str:
        find_precoder(name := name.strip())
        return name

    @model_validator(mode="after")
    def _has_a_choice(self) -> "Link":
        if not self.adaptive and self.rate_control != "learning":
            raise ValueError("a rate_control runs only on an adaptive link; set link.adaptive=true")
        return self


class Config(Section):
    version: Count = VERSION
    radio: Radio = Field(default_factory=Radio)
    ofdm: Ofdm = Field(default_factory=Ofdm)
    coding: Coding = Field(default_factory=Coding)
    link: Link = Field(default_factory=Link)
    air: Air = Field(default_factory=Air)

    def without_air(self) -> "Config":
        """What a node is given: it may learn of the air only from samples."""
        return self.model_copy(update={"air": Air()})

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: Any) -> Any:
        if version != VERSION:
            raise ValueError(f"this release reads version {VERSION}; upgrade gr-pnc or fix the key")
        return version
