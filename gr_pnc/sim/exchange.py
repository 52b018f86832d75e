"""One exchange between robot and controller under each scheme, slot by slot.

As in the paper, an exchange succeeds if the robot gets all of the controller's bits. Every slot
that bears on that is encoded, sent through noise and decoded; the others only take their time.
"""

import cmath
import math
from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.config.schema import Scheme
from gr_pnc.lattice import Coding, pnc_codec, point_to_point
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.catalogue import PNC_SCHEMES, Message, dlem_choice, messages_of, summed_coding
from gr_pnc.settings import Section
from gr_pnc.sim.channel import Channel, Heard, Modem
from gr_pnc.sim.score import Score, differ
from gr_pnc.sim.snr import from_decibels, paper_signal, to_decibels
from gr_pnc.sim.stem import Handicap, QamLink, QamPair
from gr_pnc.sim.tally import Tally


class Experiment(Section):
    """All that a curve's points have in common."""

    coding: Coding = Coding()
    scheme: Scheme = "alem"
    gain_offset: float = 1.0
    """The controller's amplitude over the robot's in the sum."""
    phase_offset: float = 0.0
    """The controller's phase less the robot's in the sum, in units of π."""
    modulo_knows_offsets: bool = False
    """The paper's relay scales by the robot's gain alone. The radio's is told both gains, and its
    modulo demapper takes their mean. The joint demapper and STEM's are always told both."""
    rotation: bool = True
    """Whether a relay that knows the offset may turn the robot's part by a power of j."""
    stem_handicap: Handicap = "none"


@lru_cache(maxsize=64)
def exchange(experiment: Experiment) -> "Simulation":
    return Simulation(experiment)


class Simulation:
    """An experiment's encoders and decoders, ready to run.

    Attributes:
        scheme: The one that runs; for DLEM, its choice.
        bits: Net information bits of each end.
        power: Each end's mean |symbol|² in its first uplink block.
    """

    def __init__(self, experiment: Experiment) -> None:
        coding, scheme = experiment.coding, experiment.scheme
        self.scheme = dlem_choice(coding) if scheme in ("dlem", "auto") else scheme
        self.bits = {end: point_to_point(coding, end).bits for end in ENDS}
        self.power = {end: point_to_point(coding, end).power for end in ENDS}
        self._coding = coding
        self._length = coding.block_length
        self._gain = cmath.rect(experiment.gain_offset, math.pi * experiment.phase_offset)
        self._known_gain, self._rotation = 1 + 0j, 0
        if coding.demaps_jointly or experiment.modulo_knows_offsets:
            self._known_gain = self._gain
            self._rotation = round(-2 * experiment.phase_offset) % 4 if experiment.rotation else 0
        link_for = QamLink if self.scheme == "stem" else point_to_point
        self._links: dict[End, Modem] = {end: link_for(coding, end) for end in ENDS}
        if self.scheme == "stem":
            self._qam = QamPair(coding, self._gain, experiment.stem_handicap)
            self.power["controller"] = self.power["robot"]
        elif self.scheme in PNC_SCHEMES:
            self._codec = pnc_codec(summed_coding(self.scheme, coding))
            self.power = self._codec.power
        else:
            self._gain = 1  # nothing is summed, so nothing needs aligning

    def snr_db(self, noise_var: float, *, total: bool = False) -> float:
        """The paper's SNR, p_A·N / (K_A·N_0), or else (P_A + P_B) / N_0 as received."""
        return to_decibels(self._signal(total) / (2 * noise_var))

    def noise_var(self, snr_db: float, *, total: bool = False) -> float:
        return self._signal(total) / (2 * from_decibels(snr_db))

    def _signal(self, total: bool) -> float:
        if total:
            return self.power["robot"] + abs(self._gain) ** 2 * self.power["controller"]
        return paper_signal(self._coding, self.bits["robot"])

    def run(self, noise_var: float, frames: int, random: np.random.Generator) -> Tally:
        channel = Channel(noise_var, frames, random)
        score = Score(frames)
        blocks = {end: channel.random_bits(self.bits[end]) for end in ENDS}
        messages = messages_of(self.scheme, *self.bits.values())
        # In the order of the uplink's slots, which begins with the robot's.
        for message in sorted(messages, key=lambda each: "robot" not in each.parts):
            parts = {end: blocks[end][:, at.start : at.stop] for end, at in message.parts.items()}
            if message.summed:
                add = self._add_qam if self.scheme == "stem" else self._add_lattices
                add(channel, score, parts["robot"], parts["controller"])
            else:
                self._in_turn(channel, score, message, parts)
        return score.tally()

    def _in_turn(
        self, channel: Channel, score: Score, message: Message, parts: dict[End, Bits]
    ) -> None:
        """A slot for each sender, and one for the XOR of what the relay decoded."""
        sent, decoded = np.zeros((2, channel.frames, message.bits), np.uint8)
        ok = np.ones(channel.frames, bool)
        for end, bits in parts.items():
            heard = score.uplink(channel.carry(self._links[end], bits), bits)
            sent[:, : bits.shape[1]] ^= bits
            decoded[:, : bits.shape[1]] ^= heard.bits
            ok &= heard.ok
        link = self._links[message.weakest_hearer]
        if message.weakest_hearer == "robot":
            score.lost |= differ(score.downlink(channel.carry(link, decoded), ok).bits, sent)
        else:
            score.spend(message.bits * self._length / link.bits, ok)

    def _add_qam(self, channel: Channel, score: Score, robot: Bits, controller: Bits) -> None:
        sent = self._qam.modulate(robot) + np.complex64(self._gain) * self._qam.modulate(controller)
        mixed, ok = self._qam.decode(channel.add_noise(sent), channel.noise_var)
        score.uplink(Heard(mixed, ok, self._length), robot ^ controller)
        at_robot = score.downlink(channel.carry(self._links["robot"], mixed), ok)
        score.lost |= differ(at_robot.bits ^ robot, controller)

    def _add_lattices(self, channel: Channel, score: Score, robot: Bits, controller: Bits) -> None:
        """The correction if there is one, the sum, and its broadcast."""
        codec, rotation = self._codec, self._rotation
        own = codec.modulate("robot", robot)
        received = codec.modulate("controller", controller)
        received *= np.complex64(self._gain)
        received += own
        received = channel.add_noise(received)
        decode = partial(
            codec.decode,
            noise_var=channel.noise_var,
            controller_gain=self._known_gain,
            rotation=rotation,
        )

        def is_wrong(sums: Bits, rows: Array | slice) -> Array:
            recovered = codec.recover("robot", sums[rows], own[rows], rotation=rotation)
            return differ(recovered, controller[rows])

        corrections = codec.correction(own)
        sums, ok = decode(received, correction=corrections if len(corrections) else None)
        wrong = is_wrong(sums, slice(None))
        score.first_slot = wrong | ~ok
        if len(corrections):
            score.correction_bits = len(corrections)
            score.symbols += len(corrections) * self._length / self.bits["robot"]
            for rows, heard in self._damaged_corrections(channel, own):
                sums[rows], ok[rows] = decode(received[rows], correction=heard)
                wrong[rows] = is_wrong(sums, rows)
        score.count_uplink(wrong | ~ok, self._length)

        at_robot = score.downlink(channel.carry(self._links["robot"], sums), ok)
        changed = np.flatnonzero(differ(at_robot.bits, sums))
        wrong[changed] = is_wrong(at_robot.bits, changed)
        score.lost |= wrong

    def _damaged_corrections(self, channel: Channel, own: Samples) -> Iterator[tuple[Array, Bits]]:
        """The exchanges whose slot 0 goes wrong, in groups, with what the relay hears for each."""
        codec = self._codec
        # Scrambled, any correction is random bits; so draw those, and see which the slot flips.
        scrambled = channel.random_bits(codec.correction_capacity(1))
        flips = channel.carry(self._links["robot"], scrambled).bits ^ scrambled
        damaged = np.flatnonzero(flips.any(axis=1))
        # Those of variable length go singly, lest the damage to one shift the next.
        groups = damaged[:, None] if codec.coding.correction == "polar" else damaged[None]
        for rows in groups:
            heard, errors = codec.correction(own[rows]), flips[rows].ravel()
            heard[: len(errors)] ^= errors[: len(heard)]
            yield rows, heard
