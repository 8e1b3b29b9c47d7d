"""These passes work on the whole graph, before its loops are fused."""

from jaxdpm._backend.ir import Carry, Node


def eliminate_dead_code(program: Node) -> list[Node]:
    """Returns the live nodes, in order. A loop keeps only the values that something needs."""
    live, waiting = set(), [program]
    while waiting:
        if (x := waiting.pop()) in live:
            continue
        live.add(x)
        if isinstance(carry := x.attr, Carry):
            waiting += [carry.init, carry.param, carry.next, carry.result, *carry.result.args]
        else:
            waiting += [x.attr.carries[0].param] if x.op == "loop" else x.args
    for x in live:
        if x.op == "loop":
            x.attr.carries = [carry for carry in x.attr.carries if carry.param in live]
    return sorted(live, key=lambda x: x.number)


def find_resumable_loop(nodes: list[Node]) -> None:
    """Lanes take new jobs at one loop, which must lie directly in the region of the jobs."""
    marked = [x for x in nodes if x.op == "loop" and x.attr.resumable]
    first = next((x for x in marked if x.region.kind == "jobs"), None)
    for x in marked:
        x.attr.resumable = x is first


def analyse_divergence(nodes: list[Node]) -> None:
    """Marks what may differ between lanes. The rest stays scalar."""

    def differs(x: Node) -> bool:
        if isinstance(carry := x.attr, Carry):
            region = carry.param.region
            apart = region.resumable or region.carries[0].param.varying
            return apart or carry.init.varying or carry.next.varying
        return x.op == "job" or (x.op != "loop" and any(arg.varying for arg in x.args))

    while nodes:
        for x in nodes:
            x.varying = differs(x)
        uniform = [x for x in nodes if not x.varying]
        nodes = uniform if len(uniform) < len(nodes) else []


def recompute_shifts(nodes: list[Node]) -> None:
    """Does not store v - a beside v, where the lanes share a. Both might not fit in the cache."""
    last = {arg: x for x in nodes for arg in x.args}
    for x in nodes:
        own = [arg for arg in x.args if arg.varying]
        if x.op in ("add", "sub") and len(own) == 1 and len(x.shape) > 1 and x.region.is_step:
            # LLVM could fuse a product with one copy of the sum, and so round the two differently.
            (v,) = own
            x.inline |= not v.inline and v.op != "mul" and v.shape == x.shape and last[v] is not x


def overwritten(x: Node) -> list[tuple[Node, Node]]:
    """Yields each operand that x changes in place, with the node that holds it afterwards."""
    if x.op == "loop":
        return [(carry.init, carry.result) for carry in x.attr.carries]
    return [(x.args[0], x)] if x.op == "put" else []


def is_in_place(carry: Carry) -> bool:
    """Returns whether a trip changes the value only by puts and inner loops, which need no copy."""
    x = carry.next
    while x.region is carry.param.region:
        if x.op != "put" and not (x.op == "result" and isinstance(x.attr, Carry)):
            break
        x = x.args[0] if x.op == "put" else x.attr.init
    return x is carry.param


def insert_copies(nodes: list[Node]) -> list[Node]:
    """Gives a buffer to whatever is changed in place, and makes each loop store its values."""
    result: list[Node] = []

    def copy(x: Node, owner: Node, op: str = "copy", attr: object = None) -> Node:
        blank = x.op == "undefined" and op == "copy"
        new = Node(x.op if blank else op, [x][blank:], x.shape, x.dtype, attr, owner.region)
        new.varying = owner.varying
        result.append(new)
        return new

    def writable(x: Node, owner: Node) -> Node:
        suits = not x.inline and x.op not in ("input", "table") and x.varying == owner.varying
        return x if suits else copy(x, owner)

    for x in nodes:
        if x.op == "put":
            x.args = (writable(x.args[0], x), *x.args[1:])
        elif x.op == "fortran":
            x.args = tuple(copy(arg, x, attr="by lane") for arg in x.args)
        elif x.op == "loop":
            stores = [carry for carry in x.attr.carries if not is_in_place(carry)]
            for carry in x.attr.carries:
                carry.init = writable(carry.init, carry.result)
            for carry in stores:  # one value may become another, as in a swap
                if (carry.next.inline and not carry.next.static) or carry.next.op == "param":
                    carry.next = copy(carry.next, carry.param)
            for carry in stores:
                copy(carry.next, carry.param, "store", carry)
        result.append(x)
    return result
