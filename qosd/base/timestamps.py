"""Local time as the log and `qosd show` print it. The sans-IO core must not import this."""

import time


def format_moment(unix_time: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(unix_time)) + f".{int(unix_time % 1 * 1000):03}"
