"""The simulator beside real namespaces. Run with -m slow -s, on an idle machine."""

import dataclasses
from ipaddress import IPv6Address
from statistics import median

import numpy as np
import pytest

from benchmarks import reaction
from emulation import load_scenario, run_scenario
from emulation.plan.plan import LabPlan
from emulation.scenario.simulator import Simulator
from emulation.sim.reaction import Reaction
from packets.capture_file import read_frames
from packets.codepoints import IP_PROTOCOL
from qosd.base.units import format_fraction, format_time

pytestmark = [pytest.mark.slow, pytest.mark.namespaces]

NEXT_HEADER, SOURCE, UDP = 20, slice(22, 38), 17


def compare(runs, simulated, variant, *, outage):
    """Prints both figures of each flow, and returns those where the lab's median differs too much."""
    faults = []
    for flow in (each["name"] for each in simulated.data["variants"][0]["traffic"]):
        summaries, sim = [each.summary(flow, variant) for each in runs], simulated.summary(flow, variant)
        lab = {figure: median(each[figure] for each in summaries) for figure in ("loss", "delay", "outage")}
        limits = {"loss": (0.02, format_fraction), "delay": (np.inf, format_time)}
        if outage:
            limits["outage"] = max(0.1 * lab["outage"], 0.005), format_time
        for figure, (limit, style) in limits.items():
            line = f"{variant}, {flow}, {figure}: lab {style(lab[figure])}, sim {style(sim[figure])}"
            print(line, [style(each[figure]) for each in summaries] if len(runs) > 1 else "")
            if abs(lab[figure] - sim[figure]) > limit:
                faults.append(line)
    return faults


def disagreements(name, simulator, *, runs, outage):
    scenario = load_scenario(name)
    real, simulated = [run_scenario(scenario) for _ in range(runs)], run_scenario(scenario, backend=simulator)
    print("", *(line for each in real for line in (*each.warnings, *each.failures)), sep="\n")
    return [each for trial in scenario.trials for each in compare(real, simulated, trial.name, outage=outage)]


def test_congestion():
    assert disagreements("fish", Simulator(), runs=1, outage=False) == []


def test_protection_with_this_machines_reaction_times():
    """No timer governs these outages, so they follow the speed of the processor."""
    times = Reaction(**{step: median(samples) for step, samples in reaction.measure(15).items()})
    print(times)
    assert disagreements("protection", Simulator(reaction=times), runs=5, outage=True) == []


def signs_of_life(trial, variant, folder):
    """When each end spoke. A detour starts once `a` misses `b`, plain OSPF once either misses the other."""
    ends = [("b", "a")] if trial.topology.recovery.enabled else [("b", "a"), ("a", "b")]
    plan, protocol = LabPlan(trial.topology), UDP if trial.topology.bfd else IP_PROTOCOL
    times = {IPv6Address(plan.ports_towards(*each)[0].link_local).packed: [] for each in ends}
    with (folder / trial.captures[0].file).open("rb") as file:
        for frame in read_frames(file.read):
            if frame.data[NEXT_HEADER] == protocol and frame.data[SOURCE] in times:
                times[frame.data[SOURCE]].append(frame.time - variant["origin"])
    return list(times.values())


def phase(signs, moment):
    return max(moment - max(time for time in times if time < moment) for times in signs)


def failing_at(scenario, trial, moment):
    events = (trial.events[0]._replace(time=moment),)
    return dataclasses.replace(scenario, trials=(dataclasses.replace(trial, events=events),))


def test_a_silent_failure_at_the_same_hello_phase(tmp_path):
    scenario = load_scenario("silent-failure")
    real = run_scenario(scenario, tmp_path / "lab")
    print("", *real.warnings, *real.failures, sep="\n")
    faults = []
    for trial, variant in zip(scenario.trials, real.data["variants"], strict=True):
        if trial.topology.recovery.enabled and trial.topology.recovery.fast_detection:
            # The phase of the echoes is worth one interval, so both sides take the median of several runs.
            alone = dataclasses.replace(scenario, trials=(trial,))
            lab = median(run_scenario(alone).summary("stream", trial.name)["outage"] for _ in range(3))
            runs = (run_scenario(failing_at(scenario, trial, 3 + n / 1000), sim=True) for n in range(3))
            sim = median(each.summary("stream", trial.name)["outage"] for each in runs)
            print(line := f"{trial.name}, outage: lab {format_time(lab)}, sim {format_time(sim)}")
            faults += [line] * (abs(lab - sim) > 0.005)
            continue
        began = max(variant["flows"][0]["outages"], key=lambda each: each["packets"])["start"]
        wanted = phase(signs_of_life(trial, variant, tmp_path / "lab"), began)
        # One seed gives one run, so a run that fails later shows when the Hellos will be sent.
        rehearsal = run_scenario(failing_at(scenario, trial, 5.0), tmp_path / "sim", sim=True)
        signs = signs_of_life(trial, rehearsal.data["variants"][0], tmp_path / "sim")
        moment = min(np.arange(1.5, 4.5, 0.001).tolist(), key=lambda each: abs(phase(signs, each) - wanted))
        print(f"{trial.name}: phase {format_time(wanted)}, simulated {format_time(phase(signs, moment))}")
        simulated = run_scenario(failing_at(scenario, trial, moment), sim=True)
        faults += compare([real], simulated, trial.name, outage=True)
    assert faults == []
