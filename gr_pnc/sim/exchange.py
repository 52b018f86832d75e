"""Simulates the exchange of one block between the robot and the controller, slot by slot.

With lattice PNC, an exchange has these time slots:

    0  The robot sends a *correction*, if the rates need one: side information that makes its
       block a codeword at the lattice levels that only the controller uses.
    1  Both end nodes transmit, and the relay receives y = x_robot + g·x_controller + n.
    2  The relay broadcasts the bits of the sum, and each end node removes its own part.

The other schemes send some or all of their bits by time division.

As in the paper, an exchange succeeds if the robot receives all of the controller's bits. Every slot
that affects this is encoded, sent through noise and decoded. The others only add their air time.
"""

import cmath
import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.config.schema import Scheme
from gr_pnc.lattice import Coding, Decoded, pnc_codec, point_to_point
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.catalogue import PNC_SCHEMES, Message, dlem_choice, messages_of, pnc_slot_coding
from gr_pnc.settings import Section
from gr_pnc.sim.channel import AwgnChannel, Modem, Reception
from gr_pnc.sim.score import Score, rows_differ
from gr_pnc.sim.snr import from_decibels, paper_energy_per_bit, to_decibels
from gr_pnc.sim.stem import Handicap, QamLink, QamPair
from gr_pnc.sim.tally import Tally


class Experiment(Section):
    """The settings that all points of one error-rate curve share: everything except the noise."""

    coding: Coding = Coding()
    """The lattice, its rates and its decoder."""
    scheme: Scheme = "alem"
    """The relaying scheme, as in the config's `link.scheme`."""
    gain_offset: float = 1.0
    """The ratio of the controller's amplitude gain to the robot's, in the sum at the relay."""
    phase_offset: float = 0.0
    """The controller's phase minus the robot's, in the sum at the relay, in units of π."""
    modulo_knows_offsets: bool = False
    """Whether the modulo demapper is given both gains, and divides by their mean, as on the radio.
    Otherwise it divides by the robot's gain alone, as in the paper. The joint demapper and STEM's
    demapper are always given both gains."""
    rotation: bool = True
    """Whether a relay that knows the phase offset may reduce it, by decoding
    j^k·x_robot + x_controller for the best integer k."""
    stem_handicap: Handicap = "none"
    """How to weaken STEM's uplink for comparison: `gray` forces Gray labels, `hard` forces hard
    decisions on the XOR bits, and `hard_gray` does both."""


@lru_cache(maxsize=64)
def exchange(experiment: Experiment) -> "Simulation":
    """Return the simulator of an experiment's exchanges. It is built once, and then cached.

    Its methods `noise_var(snr_db)` and `snr_db(noise_var)` convert between the SNR and the noise
    variance that a `Point` takes.
    """
    return Simulation(experiment)


class Simulation:
    """The encoders and decoders of one experiment, ready to run batches of exchanges.

    Attributes:
        scheme: The scheme that runs. For DLEM, this is its choice of ALEM or SLEM.
        bits: The information bits in each end node's block, without check bits.
        power: Each end node's mean |symbol|² in its first uplink block, at lattice spacing 1.
    """

    def __init__(self, experiment: Experiment) -> None:
        """Build the point-to-point modems and, if the scheme uses PNC, the codec of the sum."""
        coding = experiment.coding
        scheme = experiment.scheme
        self.scheme = dlem_choice(coding) if scheme in ("dlem", "auto") else scheme
        self.bits = {end: point_to_point(coding, end).bits for end in ENDS}
        self.power = {end: point_to_point(coding, end).power for end in ENDS}
        self._coding = coding
        self._block_length = coding.block_length

        # These are the controller's gain relative to the robot's, and what the relay assumes of it.
        self._gain = cmath.rect(experiment.gain_offset, math.pi * experiment.phase_offset)
        self._assumed_gain = 1 + 0j
        self._rotation = 0
        if coding.demaps_jointly or experiment.modulo_knows_offsets:
            self._assumed_gain = self._gain
            if experiment.rotation:
                self._rotation = round(-2 * experiment.phase_offset) % 4

        make_modem = QamLink if self.scheme == "stem" else point_to_point
        self._modems: dict[End, Modem] = {end: make_modem(coding, end) for end in ENDS}
        if self.scheme == "stem":
            self._qam_pair = QamPair(coding, self._gain, experiment.stem_handicap)
            self.power["controller"] = self.power["robot"]
        elif self.scheme in PNC_SCHEMES:
            self._codec = pnc_codec(pnc_slot_coding(self.scheme, coding))
            self.power = self._codec.power
        else:
            self._gain = 1  # With time division only, the offsets have no effect.

    def snr_db(self, noise_var: float, *, total: bool = False) -> float:
        """Convert a noise variance to an SNR in dB.

        Args:
            noise_var: The variance in each real dimension, N_0 / 2, at lattice spacing 1.
            total: Whether to return both end nodes' received power over N_0. Otherwise this
                returns the paper's SNR: the robot's energy per bit, p_A·N / K_A, over N_0.
        """
        return to_decibels(self._snr_numerator(total) / (2 * noise_var))

    def noise_var(self, snr_db: float, *, total: bool = False) -> float:
        """Convert an SNR to the noise variance in each real dimension, at lattice spacing 1.

        Args:
            snr_db: The SNR in dB.
            total: Whether the SNR is both end nodes' received power over N_0. Otherwise it is the
                paper's SNR: the robot's energy per bit, p_A·N / K_A, over N_0.
        """
        return self._snr_numerator(total) / (2 * from_decibels(snr_db))

    def _snr_numerator(self, total: bool) -> float:
        """Return the signal term that an SNR divides by N_0, linear, at lattice spacing 1.

        If `total`, it is the power that the relay receives from both end nodes. Otherwise it is the
        robot's energy per information bit.
        """
        if total:
            return self.power["robot"] + abs(self._gain) ** 2 * self.power["controller"]
        return paper_energy_per_bit(self._coding, self.bits["robot"])

    def run(self, noise_var: float, frames: int, random: np.random.Generator) -> Tally:
        """Simulate a batch of exchanges with random messages, and count errors and air time.

        Args:
            noise_var: The noise variance in each real dimension, at lattice spacing 1.
            frames: The number of exchanges. In each, both end nodes send one block.
            random: The generator for all bits and noise.
        """
        channel = AwgnChannel(noise_var, frames, random)
        score = Score(frames)
        blocks = {end: channel.random_bits(self.bits[end]) for end in ENDS}
        messages = messages_of(self.scheme, *self.bits.values())
        # Follow the order of the uplink slots, in which the robot transmits first.
        for message in sorted(messages, key=lambda each: "robot" not in each.parts):
            parts = {
                end: blocks[end][:, span.start : span.stop] for end, span in message.parts.items()
            }
            if not message.is_pnc:
                self._run_time_division(channel, score, message, parts)
            elif self.scheme == "stem":
                self._run_qam_pnc(channel, score, parts["robot"], parts["controller"])
            else:
                self._run_lattice_pnc(channel, score, parts["robot"], parts["controller"])
        return score.tally()

    def _run_time_division(
        self, channel: AwgnChannel, score: Score, message: Message, parts: dict[End, Bits]
    ) -> None:
        """Simulate one uplink slot per sender, and a downlink slot with the XOR of their bits.

        Args:
            channel: The source of the noise.
            score: Receives the errors and the air time.
            message: Gives the length of the relay's broadcast, and the end node that sets its rate.
            parts: The bits of each end node that sends, of shape (exchanges, its bits).
        """
        sent_xor = np.zeros((channel.frames, message.bits), np.uint8)
        decoded_xor = np.zeros_like(sent_xor)
        relayed = np.ones(channel.frames, bool)
        for end, bits in parts.items():
            at_relay = channel.transmit(self._modems[end], bits)
            score.count_uplink(at_relay, bits)
            sent_xor[:, : bits.shape[1]] ^= bits
            decoded_xor[:, : bits.shape[1]] ^= at_relay.bits
            relayed &= at_relay.ok
        modem = self._modems[message.weakest_receiver]
        if message.weakest_receiver == "robot":
            at_robot = channel.transmit(modem, decoded_xor)
            score.count_downlink(at_robot, relayed)
            score.lost |= rows_differ(at_robot.bits, sent_xor)
        else:
            # A slot for the controller alone cannot make the exchange fail, so it is not decoded.
            score.count_downlink_time(message.bits * self._block_length / modem.bits, relayed)

    def _run_qam_pnc(
        self, channel: AwgnChannel, score: Score, robot_bits: Bits, controller_bits: Bits
    ) -> None:
        """Simulate PNC with polar-coded QAM: the relay decodes the XOR and then broadcasts it.

        Args:
            channel: The source of the noise.
            score: Receives the errors and the air time.
            robot_bits: The robot's messages, of shape (exchanges, K).
            controller_bits: The controller's messages, of the same shape.
        """
        pair = self._qam_pair
        sent = pair.modulate(robot_bits) + np.complex64(self._gain) * pair.modulate(controller_bits)
        xor_bits, ok = pair.decode(channel.add_noise(sent), channel.noise_var)
        at_relay = Reception(xor_bits, ok, self._block_length)
        score.count_uplink(at_relay, robot_bits ^ controller_bits)
        at_robot = channel.transmit(self._modems["robot"], xor_bits)
        score.count_downlink(at_robot, ok)
        score.lost |= rows_differ(at_robot.bits ^ robot_bits, controller_bits)

    def _run_lattice_pnc(
        self, channel: AwgnChannel, score: Score, robot_bits: Bits, controller_bits: Bits
    ) -> None:
        """Simulate lattice PNC: the robot's correction if any, the uplink sum, and its broadcast.

        Args:
            channel: The source of the noise.
            score: Receives the errors and the air time.
            robot_bits: The robot's messages, of shape (exchanges, the robot's bits).
            controller_bits: The controller's messages, of shape (exchanges, the controller's bits).
        """
        # Slot 1: the relay decodes the sum, at first with an error-free correction.
        robot_symbols = self._codec.modulate("robot", robot_bits)
        received = self._codec.modulate("controller", controller_bits)
        received *= np.complex64(self._gain)
        received += robot_symbols
        received = channel.add_noise(received)
        correction = self._codec.correction(robot_symbols)
        sums, ok = self._decode_sum(received, channel, correction if len(correction) else None)
        wrong = self._recovery_fails(sums, robot_symbols, controller_bits)
        score.first_slot_wrong = wrong | ~ok

        # Slot 0: the exchanges whose correction is corrupted are decoded again.
        if len(correction):
            score.correction_bits = len(correction)
            score.symbols += len(correction) * self._block_length / self.bits["robot"]
            for rows, corrupted in self._corrupted_corrections(channel, robot_symbols):
                sums[rows], ok[rows] = self._decode_sum(received[rows], channel, corrupted)
                wrong[rows] = self._recovery_fails(
                    sums[rows], robot_symbols[rows], controller_bits[rows]
                )
        score.count_uplink_slot(wrong | ~ok, self._block_length)

        # Slot 2: the outcome can change only where the downlink changes the bits of the sum.
        at_robot = channel.transmit(self._modems["robot"], sums)
        score.count_downlink(at_robot, ok)
        changed = np.flatnonzero(rows_differ(at_robot.bits, sums))
        wrong[changed] = self._recovery_fails(
            at_robot.bits[changed], robot_symbols[changed], controller_bits[changed]
        )
        score.lost |= wrong

    def _decode_sum(
        self, received: Samples, channel: AwgnChannel, correction: Bits | None
    ) -> Decoded:
        """Decode the sum of the two end nodes' lattice points, as the relay does.

        Args:
            received: The noisy sum, of shape (blocks, block_length).
            channel: Gives the noise variance.
            correction: The robot's side information for these blocks, as one row of bits, or None
                if the rates need none.

        Returns:
            The bits of the sum, of shape (blocks, bits), and whether each block passes its checks.
        """
        return self._codec.decode(
            received,
            noise_var=channel.noise_var,
            controller_gain=self._assumed_gain,
            correction=correction,
            rotation=self._rotation,
        )

    def _recovery_fails(self, sums: Bits, robot_symbols: Samples, controller_bits: Bits) -> Array:
        """Return whether the robot gets wrong bits when it removes its own block from each sum.

        Args:
            sums: The bits of the decoded lattice sum, of shape (blocks, bits of the sum).
            robot_symbols: What the robot transmitted, of shape (blocks, block_length).
            controller_bits: What the controller really sent, of shape (blocks, its bits).

        Returns:
            A bool array of shape (blocks,).
        """
        recovered = self._codec.recover("robot", sums, robot_symbols, rotation=self._rotation)
        return rows_differ(recovered, controller_bits)

    def _corrupted_corrections(
        self, channel: AwgnChannel, robot_symbols: Samples
    ) -> Iterator[tuple[Array, Bits]]:
        """Simulate the slot that carries the robot's side information, and yield its failures.

        After scrambling, any correction looks like random bits. So this sends random bits, and
        applies their error pattern to the true correction.

        Args:
            channel: The source of the noise.
            robot_symbols: The robot's blocks, of shape (exchanges, block_length).

        Yields:
            The indices of a group of exchanges with bit errors in that slot, and the corrupted
            correction that the relay receives for the group, as one row of bits.
        """
        codec = self._codec
        scrambled = channel.random_bits(codec.correction_capacity(1))
        bit_errors = channel.transmit(self._modems["robot"], scrambled).bits ^ scrambled
        failed = np.flatnonzero(bit_errors.any(axis=1))
        # A polar correction varies in length, so an error in one would shift the next. Each of
        # those forms a group of its own.
        groups = failed[:, None] if codec.coding.correction == "polar" else failed[None]
        for rows in groups:
            correction = codec.correction(robot_symbols[rows])
            errors = bit_errors[rows].ravel()
            correction[: len(errors)] ^= errors[: len(correction)]
            yield rows, correction
