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
"""The version of the config format that this release reads."""

Scheme = Literal["alem", "slem", "dlem", "stem", "xor", "routing", "auto"]
"""The name of a relaying scheme. With `auto`, the relay of an adaptive link chooses one."""


class Ofdm(Section):
    """The OFDM numerology."""

    fft_size: Count = 64
    """The number of FFT bins: 64, 128 or 256."""
    prefix: Count = 16
    """The cyclic prefix in samples, from 4 to half of `fft_size`."""

    @property
    def numerology(self) -> Numerology:
        """The OFDM numerology for this FFT size and cyclic prefix."""
        return Numerology(self.fft_size, self.prefix)

    @model_validator(mode="after")
    def _check_numerology(self) -> "Ofdm":
        """Refuse an FFT size or a cyclic prefix that `Numerology` does not accept."""
        Numerology(self.fft_size, self.prefix)
        return self


class Link(Section):
    """The relaying scheme, the timing of a cycle, link adaptation and the queues."""

    scheme: Annotated[Scheme, AnyCase] = "dlem"
    """The relaying scheme. Only the simulator has `stem`. On a fixed link, `auto` means `dlem`."""
    lead_ms: Milliseconds = Field(default=10, ge=0.5, le=200)
    """The lead time: the minimum time from receiving a sample to a burst that depends on it."""
    cycle_ms: Milliseconds | None = Field(default=None, ge=0.2, le=50)
    """The duration of a cycle, rounded up to whole blocks. None means `lead_ms`, at most 10."""
    adaptive: StrictBool = False
    """Whether the relay chooses each hop's modulation and coding, instead of `coding.rates`."""
    precoding: StrictBool = True
    """Whether the end nodes correct their bursts for the channel's gain, phase and delay."""
    rotation: StrictBool = True
    """Whether the relay's joint demapper may decode the robot's block times a power of j."""
    timeout_s: Seconds = Field(default=10, ge=0.5, le=1e6)
    """The air time without progress after which a transfer fails."""
    express_bytes: Count = Field(default=256, ge=0, le=65535)
    """The size of the largest low-latency datagram, which is sent before all other data."""
    queue_bytes: Count = Field(default=131072, ge=2048, le=1 << 24)
    """The limit on unsent datagrams in one logical channel. Further ones are dropped."""
    deadline_ms: Milliseconds | None = Field(default=None, gt=0, le=60_000)
    """If set, a low-latency datagram is dropped when it would arrive later than this."""
    precoder: str = "inversion"
    """What weights an end node's subcarriers: `inversion`, or a user's `module:Class`."""
    rate_control: str = "learning"
    """What chooses the modes of an adaptive link: `learning`, or a user's `module:Class`."""

    @field_validator("precoder")
    @classmethod
    def _check_precoder(cls, name: str) -> str:
        """Return the precoder's name without surrounding spaces, after checking that it loads."""
        name = name.strip()
        find_precoder(name)
        return name

    @model_validator(mode="after")
    def _check_rate_control(self) -> "Link":
        """Refuse a user's rate control on a link with fixed rates, where it would never run."""
        if not self.adaptive and self.rate_control != "learning":
            raise ValueError("a rate_control runs only on an adaptive link; set link.adaptive=true")
        return self


class Config(Section):
    """All the settings of the three nodes and the channel emulator. Every key has a default."""

    version: Count = VERSION
    """The version of the config format."""
    radio: Radio = Field(default_factory=Radio)
    """The carrier frequency, the sample rate and the radios."""
    ofdm: Ofdm = Field(default_factory=Ofdm)
    """The OFDM numerology."""
    coding: Coding = Field(default_factory=Coding)
    """The lattice code and its decoder."""
    link: Link = Field(default_factory=Link)
    """The relaying scheme, the timing of a cycle, link adaptation and the queues."""
    air: Air = Field(default_factory=Air)
    """The channel emulator."""

    def without_air(self) -> "Config":
        """Return a copy in which `air`, the channel emulator's section, has its defaults.

        A node is given this copy, so it can learn about the channel only from received samples.
        """
        return self.model_copy(update={"air": Air()})

    @field_validator("version")
    @classmethod
    def _check_version(cls, version: Any) -> Any:
        """Refuse a version of the config format that this release cannot read."""
        if version != VERSION:
            raise ValueError(f"this release reads version {VERSION}; upgrade gr-pnc or fix the key")
        return version
