"""The processor or GPU that this thread's nets run on."""

import os
import platform
import re
from contextlib import suppress
from pathlib import Path

import caffe

from ecaffe.errors import EcaffeError
from ecaffe.runtime import ranks


def gpus() -> tuple[list[tuple[str, int]], str]:
    """Each GPU's name and bytes of memory; and if there is none, why."""
    try:
        return caffe._caffe.gpus(), ""
    except caffe.Error as error:
        return [], str(error)


def processor() -> str:
    named = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return str(named[0]) if named else platform.machine()


def _has_flag(flag: str) -> bool:
    return flag in Path("/proc/cpuinfo").read_text().split()


def has_amx() -> bool:
    return _has_flag("amx_bf16")


def has_bfloat16() -> bool:
    return has_amx() or _has_flag("avx512_bf16")


def current() -> str:
    index = caffe._caffe.current_device()
    return "cpu" if index < 0 else f"cuda:{index}"


def described() -> str:
    """The device in use and, if the machine has a GPU that is not, why."""
    index = caffe._caffe.current_device()
    found, reason = gpus()
    if index >= 0:
        return f"cuda:{index}, {found[index][0]}"
    text = f"cpu, {processor()}, {caffe.threads()} threads"
    if found:
        return f"{text}; not the GPU, as the CPU was chosen (see --device)"
    return f"{text}; not this machine's NVIDIA GPU, as {reason}" if has_nvidia_card() else text


def build_described() -> str:
    return f"with CUDA {caffe._caffe.cuda_version}" if caffe._caffe.cuda_version else f"for the CPU only; {gpus()[1]}"


def has_nvidia_card() -> bool:
    """Whatever this build or the driver make of it. 0x10de is NVIDIA, and class 0x03 a display controller."""
    if Path("/dev/nvidiactl").exists():
        return True
    with suppress(OSError):
        for card in Path("/sys/bus/pci/devices").iterdir():
            if (card / "vendor").read_text().startswith("0x10de") and (card / "class").read_text().startswith("0x03"):
                return True
    return False


def set_device(device: str = "auto", threads: int | None = None) -> str:
    """Choose 'cpu', 'cuda:N', or 'auto' for a GPU if there is one; return the choice.

    The environment variable ECAFFE_DEVICE takes the place of 'auto'.
    Under mpirun a machine's ranks take its GPUs in turn, from N on, and share its cores.
    """
    if device == "auto":
        device = os.environ.get("ECAFFE_DEVICE") or device
    match = re.fullmatch(r"auto|cpu|cuda(?::([0-9]{1,4}))?", device)
    if not match:
        raise EcaffeError(f"There is no device '{device}'. Give auto, cpu or cuda:N.")
    place, neighbours = ranks.on_this_machine()
    if threads is not None and threads < 1:
        raise EcaffeError(f"threads is {threads}. Give 1 or more.")
    if threads or (neighbours > 1 and "OMP_NUM_THREADS" not in os.environ):
        caffe.set_threads(threads or max(min(caffe.threads(), (os.cpu_count() or 1) // neighbours), 1))
    found, reason = ([], "") if device == "cpu" else gpus()
    index = place % max(len(found), 1) if device == "auto" else int(match[1] or 0) + place
    if device.startswith("cuda") and index >= len(found):
        reason = reason or f"the last GPU here is cuda:{len(found) - 1}"
        raise EcaffeError(f"Cannot use cuda:{index}: {reason}. --device cpu works without it.")
    try:
        if found:
            caffe.set_device(index)
        (caffe.set_mode_gpu if found else caffe.set_mode_cpu)()
    except caffe.Error as error:
        raise EcaffeError(f"Cannot use cuda:{index}: {error}. --device cpu works without it.") from None
    return current()


def memory() -> int:
    """The bytes that a net's blobs must fit in."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if current() != "cpu":
        limits.append(caffe._caffe.free_gpu_bytes())
    try:
        with open("/sys/fs/cgroup/memory.max") as file:  # a container's limit
            limits.append(int(file.read()))
    except (OSError, ValueError):
        pass
    return min(limits)
