"""The processor or GPU that this thread's nets run on."""

import os
import platform
import re
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import caffe

from ecaffe.arrays import PRECISIONS
from ecaffe.devices import gpu_index, thread_count, unusable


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


def has_tensor_cores() -> bool:
    """For TF32 and bfloat16: from Ampere on."""
    return current() != "cpu" and caffe._caffe.compute_capability() >= 8


def usable_precision(wanted: str) -> tuple[str, list[str]]:
    """That one, or else float32 with a note."""
    on_cpu = current() == "cpu"
    if wanted == "float32" or has_tensor_cores() or (on_cpu and wanted == "bfloat16" and has_bfloat16()):
        return wanted, []
    others = ", or a processor with AMX or AVX-512 BF16" if wanted == "bfloat16" else ""
    return "float32", [f"{wanted} needs a GPU from Ampere on{others}; {current()} runs float32."]


@contextmanager
def rounding_to(precision: str) -> Iterator[None]:
    """Of the factors of this thread's convolutions on a GPU. All else stays in float32."""
    if current() == "cpu":
        yield
        return
    before = caffe._caffe.swap_gpu_precision(PRECISIONS.index(precision))
    try:
        yield
    finally:
        caffe._caffe.swap_gpu_precision(before)


def cudnn() -> str:
    """Its version, or why there is none."""
    return re.sub(r"Check failed: \S+ | \[\S+\]$", "", caffe._caffe.cudnn())


def described() -> str:
    """The device in use and, if the machine has a GPU that is not, why."""
    index = caffe._caffe.current_device()
    found, reason = gpus()
    if index >= 0:
        return f"cuda:{index}, {found[index][0]}, {cudnn()}"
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


def _count_gpus() -> tuple[int, str]:
    found, reason = gpus()
    return len(found), reason


def set_device(device: str = "auto", threads: int | None = None) -> str:
    """As `ecaffe.set_device` describes."""
    index = gpu_index(device, _count_gpus)
    threads = thread_count(threads, caffe.threads())
    if threads:
        caffe.set_threads(threads)
    if index is None:
        caffe.set_mode_cpu()
        return current()
    try:
        caffe.set_device(index)
        caffe.set_mode_gpu()
    except caffe.Error as error:
        raise unusable(index, error) from None
    return current()


def enter(device: str) -> None:
    """Caffe keeps its mode for each thread, so a net that another thread has made must bring its own."""
    if device != current():
        if device != "cpu":
            caffe.set_device(int(device.removeprefix("cuda:")))
        (caffe.set_mode_cpu if device == "cpu" else caffe.set_mode_gpu)()


def memory() -> int:
    """The bytes that a net's blobs must fit in."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:  # ulimit -v
        limits.append(addresses)
    if current() != "cpu":
        limits.append(caffe._caffe.free_gpu_bytes())
    try:
        with open("/sys/fs/cgroup/memory.max") as file:  # a container's limit
            limits.append(int(file.read()))
    except (OSError, ValueError):
        pass
    return min(limits)
