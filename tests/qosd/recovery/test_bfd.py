from tests.support.virtual import converged, topology


def states(network):
    return [each["state"] for name in "ab" for each in network.show(name, "backup")["bfd"]]


def test_sessions_come_up_and_send_at_the_agreed_rate():
    network = converged(topology(["ab"], bfd=True))
    counters = network.router("a").log.counters
    before = counters["sent.bfd.packets"]
    network.run(10)
    assert states(network) == ["Up", "Up"]
    assert 10 / 0.050 <= counters["sent.bfd.packets"] - before <= 10 / 0.0375


def test_a_session_that_keeps_failing_is_held_down_for_longer():
    network = converged(topology(["ab"], bfd=True))
    network.taps.append(lambda _, out: out.bfd and network.now % 1 < 0.3)
    network.run(60)
    failures = [each for each in network.router("a").log.recent if "Up -> Down" in each.message]
    assert 4 <= len(failures) <= 7
    network.taps.clear()
    network.run(35)
    assert states(network) == ["Up", "Up"]
