"""What a benchmark finds."""

from dataclasses import dataclass, field

from ecaffe.geometry import Size


@dataclass
class Timing:
    seconds: float  # the median
    spread: float  # (slowest - fastest) / median
    runs: int


@dataclass
class LayerTime:
    name: str
    type: str
    kernel: str
    gflop: float
    forward: float
    backward: float


@dataclass
class Row:
    name: str
    title: str
    size: Size
    target: float | None
    ours: Timing
    peers: dict[str, Timing]
    best_peer: str | None
    speed: float | None
    error: float | None  # of the output against the peers', as a share of its range
    gflop: float  # of the direct sum; three times the forward pass's when going backward too
    share_of_peak: float
    peak_bytes: int
    profile: list[LayerTime]
    tenfold: dict[str, float] | None = None  # time and memory at ten times the pixels, as ratios
    peer_bytes: int | None = None  # the best peer's peak, where it was measured
    limit: float | None = None  # the seconds that the direct sum would take at the machine's peaks


@dataclass
class Benchmark:
    processor: str
    instruction_set: str
    threads: int
    gemm_peak: float  # GFLOP/s
    peers: dict[str, str]
    quick: bool
    rows: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    memory_peak: float = 0  # GB/s, read and written
    precision: str = "float32"  # on a GPU
    failures: list[str] = field(default_factory=list)  # for each row whose results differed, and that was not timed
