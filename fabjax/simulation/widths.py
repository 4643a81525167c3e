"""This module decides how much of a sweep a device computes at once."""

from typing import NamedTuple

from fabjax.backend.device import device_memory, host_is_cpu, local_devices

CPU_MEMORY = 2**30
"""By default a sweep's working arrays may take so many bytes on a CPU."""
MEMORY_SHARE = 0.6
"""On an accelerator they may take this share of the memory that JAX can use."""


class Budget(NamedTuple):
    """This describes the devices that compute a sweep, and how much each may hold."""

    memory: float
    """Each device has this many bytes for working arrays."""
    wide: bool
    """An accelerator is wide. A CPU is fastest on one thing at a time, which stays in its cache."""
    devices: int = 1
    halvings: int = 0
    """The devices have run out of memory this many times."""

    def lanes(self, each: float, most: int, share: float = 1.0) -> int:
        """Give how many computations of `each` bytes to run at once, in this share of the memory.

        That is `most` if they fit, and otherwise a power of two.
        """
        fitting = int(share * self.memory // each) if self.wide else 1
        count = most if fitting >= most else 1 << max(fitting, 1).bit_length() - 1
        if self.halvings:
            count = (1 << (count - 1).bit_length()) >> self.halvings
        return max(count, 1)

    def launch_width(self, each: float, units: int, share: float = 1.0) -> int:
        """Give how many of so many units each device takes in a launch."""
        return self.lanes(each, -(-units // self.devices), share)


def local_budget(dtype: str, memory: float | None, least: float) -> Budget:
    """Describe this machine's devices. By default `memory` suits them, and is at least `least`."""
    wide = not host_is_cpu(dtype)
    usual = MEMORY_SHARE * device_memory() if wide else CPU_MEMORY
    return Budget(memory or max(usual, least), wide, len(local_devices(dtype)))
