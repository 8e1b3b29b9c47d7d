"""Assembles PTX for a card, and finds the steps' loop in the machine code, which is called SASS."""

import importlib.util
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from jaxdpm._backend.gpu.threads import STEP

SPILLS, SHARED = r"(LD|ST)L", r"(LD|ST)S"  # the instructions that touch those memories
_IN_STEP, _ELSEWHERE = 2, 1  # the lines of source that the instructions are said to come from


class Assembled(NamedTuple):
    registers: int
    spilled: int  # bytes, in the whole kernel
    shared: int
    seconds: float
    step: list[str]  # the instructions in the steps' loop. An inner loop's count once

    def count(self, pattern: str) -> int:
        return sum(bool(re.match(pattern, name)) for name in self.step)


def _run(tool: str, *arguments: str | Path) -> str:
    wheels = importlib.util.find_spec("nvidia")
    folders = wheels.submodule_search_locations if wheels else None
    own = [path for folder in folders or () for path in Path(folder).glob(f"*/bin/{tool}")]
    done = subprocess.run(
        [shutil.which(tool) or own[0], *arguments], capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(f"{tool} refuses the kernel: {done.stderr}")
    return done.stdout + done.stderr


def _marked(ptx: str) -> str:
    """Gives the blocks of the steps' loop a line of their own. LLVM's comments name the loops."""
    blocks = re.split(r"\n(?=\$L__BB|// %bb\.)", ptx)

    def loop_of(block: str) -> str | None:
        found = re.search(r"Header=(BB\w+)", block) or re.match(r"\$L__(BB\w+):", block)
        return found[1] if found and "Loop" in block else None

    trips = [block for block in blocks if re.search(rf"// %{STEP}\d+\.trip1?\n", block)]
    if not trips:  # written by hand, it has no other loop
        return ptx
    steps = loop_of(trips[0])
    loops = {steps} | {loop_of(block) for block in blocks if f"Parent Loop {steps} " in block}
    for k, block in enumerate(blocks[1:], 1):
        line = _IN_STEP if loop_of(block) in loops else _ELSEWHERE
        blocks[k] = block.replace("\n", f"\n.loc 1 {line} 0\n", 1)
    return "\n".join([*blocks, '.file 1 "kernel"\n'])


def _steps_loop(listing: str) -> list[str]:
    """Returns all that lies between a branch back and its target, where that holds the step."""
    names: list[str] = []
    scores, labels, loops, is_in_step = [0], {}, [], True
    for line in listing.splitlines():
        if found := re.search(r"//## File .* line (\d+)", line):
            is_in_step = int(found[1]) == _IN_STEP
        elif found := re.match(r"(\.L_\w+):", line):
            labels[found[1]] = len(names)
        elif found := re.match(r"\s+/\*[0-9a-f]+\*/\s+(?:@\S+ )?([A-Z][\w.]*)", line):
            names.append(found[1])
            scores.append(scores[-1] + (1 if is_in_step else -1))
            target = re.search(r"\((\.L_\w+)\)", line)
            if found[1].startswith("BRA") and target and target[1] in labels:
                loops.append((labels[target[1]], len(names)))
    first, end = max(loops, key=lambda loop: scores[loop[1]] - scores[loop[0]])
    return names[first:end]


def assembled(ptx: str, card: str) -> Assembled:
    with tempfile.TemporaryDirectory() as folder:
        source, code = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        source.write_text(_marked(ptx))
        began = time.perf_counter()
        report = _run("ptxas", "-v", "-lineinfo", "-arch", card, "-o", code, source)
        seconds = time.perf_counter() - began
        listing = _run("nvdisasm", "--print-code", "--print-line-info", code)
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes smem"
    registers, spilled, shared = (sum(map(int, re.findall(x, report))) for x in patterns)
    return Assembled(registers, spilled, shared, seconds, _steps_loop(listing))
