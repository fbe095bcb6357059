"""The packet receiver's speed, its loss against Sionna's chain, and its wrong deliveries.

python -m benchmarks.packets [speed] [awgn] [wrong]
"""

import argparse
import math
from dataclasses import replace

import torch

import turbomp_nn
from benchmarks.channels import load_channel
from benchmarks.table import figure, head, row
from benchmarks.timing import machine, median_seconds
from turbomp_nn import Estimate, Scenario, simulate
from turbomp_nn.link import make_generator
from turbomp_nn.link.seeding import complex_normal
from turbomp_nn.radio.decoding import Packets
from turbomp_nn.radio.decoding.counts import count_packets


def speed(frames: int = 8, repeats: int = 3) -> None:
    """A whole frame, from y to payloads, against one pass of Sionna's decoder over 50 words."""
    from sionna.phy.fec.ldpc import LDPC5GDecoder

    packets, receiver = Packets(), turbomp_nn.load("turbo_mp_adaptive")
    sent = simulate(Scenario(), frames, load_channel("uplink"), packets=packets)
    y, code = sent.slot, packets.code(72)
    decoder = LDPC5GDecoder(code, num_iter=20)
    llr = torch.randn(50, code.n, generator=make_generator(0))
    tasks = {
        "Sionna's decoder, 50 words at 20 iterations": lambda: [decoder(llr) for _ in range(frames)],
        "`receive`": lambda: packets.receive(receiver, y, sent.pilots),
        "`receive` with `data_aided=False`": lambda: packets.receive(
            receiver, y, sent.pilots, data_aided=False
        ),
        "`turbo_mp_adaptive` alone": lambda: receiver(sent.y, sent.pilots),
    }
    seconds = median_seconds(tasks, repeats)
    head(machine(), "Task", "ms per frame", "Ratio")
    for name, value in seconds.items():
        row(name, figure(1e3 * value / frames), f"{value / next(iter(seconds.values())):.2f}")


def awgn_losses(snr_db: float, words: int, sionna_iterations: int | None = None) -> int:
    """Lost packets of one device on one antenna with the channel 1, through our chain or Sionna's."""
    from sionna.phy import fec, mapping

    packets, noise_var, generator = Packets(), 10 ** (-snr_db / 10), make_generator(0, "awgn")
    code = packets.code(72)
    noise = math.sqrt(noise_var) * complex_normal(generator, words, 1, 14, 72)
    if sionna_iterations:
        bits = torch.randint(2, (words, code.k), generator=generator).float()
        y = mapping.Mapper("qam", 2)(code(bits)) + noise[:, 0, 8:].flatten(1)
        llr = mapping.Demapper("app", "qam", 2)(y, torch.tensor(noise_var))
        decoder = fec.ldpc.LDPC5GDecoder(code, num_iter=sionna_iterations)
        return int((torch.cat([decoder(part) for part in llr.split(50)]) != bits).any(1).sum())
    payload = torch.randint(256, (words, 20), generator=generator, dtype=torch.uint8)
    pilots = torch.ones(1, 8, 72, dtype=torch.complex64)
    x = torch.cat([pilots.expand(words, -1, -1), packets.encode(payload, [0] * words)], 1)
    known = Estimate(torch.ones(words, 1), pilots.new_ones(words, 1, 1, 1), pilots.new_ones(72, 1))
    got = packets.receive(
        lambda *_, **__: known, x[:, None] + noise, pilots, data_aided=False, diagnose=False
    )
    return words - int((got.payload == payload[got.frame]).all(1).sum())


def awgn(words: int = 600) -> None:
    """Both chains have the same code. Ours is told the channel, and measures the noise.

    Ours runs at least four rounds before it gives up. These 32 layered iterations equal about 64 of Sionna's
    flooding iterations.
    """
    head(f"Lost of {words} packets in AWGN", "SNR (dB)", "Sionna, 20 iterations", "Sionna, 64", "`receive`")
    for snr_db in (-3.6, -3.2, -2.8):
        row(snr_db, *(awgn_losses(snr_db, words, iterations) for iterations in (20, 64, None)))


def wrong(frames: int = 16) -> None:
    """Frames in which most words fail, so that the checks are tried as often as possible."""
    packets, receiver = Packets(), turbomp_nn.load("turbo_mp_adaptive")
    cases = {
        "overloaded: 150 devices": Scenario(activity_rate=0.15),
        "SNR −15 dB": Scenario(snr_db=-15),
        "empty, with 100 devices wrongly listed": Scenario(activity_rate=1e-9),
    }
    head(f"{frames} frames a row", "Frames", "Sent", "Listed at the end", "Lost", "Wrong")
    for name, scenario in cases.items():
        sent = simulate(scenario, frames, load_channel("uplink"), packets=packets)
        chosen: object = receiver
        if not sent.active.any():
            chosen = _listing(simulate(replace(scenario, activity_rate=0.1), frames, seed=1))
        got = packets.receive(chosen, sent.slot, sent.pilots, diagnose=False)
        counts = count_packets(got, sent)
        row(name, *(int(count.sum()) for count in (counts.sent, got.estimate.active, *counts[1:])))


def _listing(other: turbomp_nn.link.Frames) -> object:
    """A receiver that claims the devices and channels of other frames."""
    claim = Estimate(other.active.float(), other.channel, torch.eye(72, dtype=torch.complex64))
    return lambda *_, **__: claim


def main() -> None:
    tables = {"speed": speed, "awgn": awgn, "wrong": wrong}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; all by default")
    for name in parser.parse_args().tables or tables:
        if name not in tables:
            parser.error(f"There is no table {name}. Choose from: {', '.join(tables)}.")
        tables[name]()  # type: ignore[operator]


if __name__ == "__main__":
    main()
