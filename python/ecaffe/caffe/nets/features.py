"""Where a backbone's features are: one map for each stride.

An imported net says so in its comment `# ecaffe features`, which its user may edit. For any other it follows from
how the layers are wired.
"""

from ecaffe.caffe.graph.node import is_map
from ecaffe.caffe.graph.placed import Graph
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob


def _maps(placed: Graph) -> list[Blob]:
    return [top for node in placed.nodes if node not in placed.statistics for top in node.tops if is_map(top)]


def _best(placed: Graph, level: list[Blob]) -> Blob:
    """FCN skips from the pooling that starts a level. A residual net's best map is the level's last, but for
    those inside the next level's first block."""
    is_residual = any(node.type in ("Axpy", "Eltwise") for node in placed.nodes)
    if placed.makers[level[0].key].type == "Pooling" and not is_residual:
        return level[0]
    joins = {
        top.name
        for node in placed.nodes
        if node.type in ("Concat", "Eltwise") or len(node.bottoms) > 2
        for top in node.tops
    }
    return ([blob for blob in level if blob.name in joins] or level)[-1]


def found_in(trunk: Graph) -> dict[str, str]:
    """The record for a net that ends in its last map: each blob's name by its stride."""
    maps = _maps(trunk)
    steps = sorted({blob.axes[0].step for blob in maps if 1 < blob.axes[0].step < maps[-1].axes[0].step})
    record = {str(step): _best(trunk, [blob for blob in maps if blob.axes[0].step == step]).name for step in steps}
    return record | {str(maps[-1].axes[0].step): maps[-1].name}


def at_stride(trunk: NetFile, placed: Graph, stride: int) -> Blob:
    name = (trunk.records.get("features") or found_in(placed)).get(str(stride))
    if name is None:
        raise EcaffeError(f"{trunk.source}: the backbone has no map at stride {stride}. Use a coarser head.")
    named = [blob for blob in _maps(placed) if blob.name == name and blob.axes[0].step == stride]
    if not named:
        raise EcaffeError(
            f"{trunk.source}: its '# ecaffe features' names '{name}' for stride {stride}, and there is no such map. "
            "Repair or remove that comment."
        )
    return named[-1]
