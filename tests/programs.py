"""Reads the communication in a compiled program's loops."""

import math
import re
from typing import NamedTuple

import jax

_COLLECTIVE = re.compile(
    r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)
_SHAPE = re.compile(r"[a-z]+(\d*)\[([\d,]*)\]")


class Collective(NamedTuple):
    kind: str
    entries: int
    bytes: int


def _collective(shapes, kind):
    sizes = [
        (math.prod(int(n) for n in dimensions.split(",") if n), int(bits or 8) // 8)
        for bits, dimensions in _SHAPE.findall(shapes)
    ]
    return Collective(kind, sum(n for n, _ in sizes), sum(n * width for n, width in sizes))


def loops(function, *arguments):
    """For each loop, from the innermost outwards, the collectives of one pass through it."""
    return loops_of(jax.jit(function).lower(*arguments).compile())


def loops_of(compiled):
    text = compiled.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def lines(name):
        for line in bodies[name].splitlines():
            yield line
            if " while(" not in line:
                for called in re.findall(r"%[\w.\-]+", line.partition("), ")[2]):
                    yield from lines(called) if called in bodies else ()

    def depth(name):
        inner = re.findall(r"body=(%[\w.\-]+)", "\n".join(lines(name)))
        return max((1 + depth(body) for body in inner if communication(body)), default=0)

    def communication(name):
        return [_collective(*found) for found in _COLLECTIVE.findall("\n".join(lines(name)))]

    found = re.findall(r"condition=(%[\w.\-]+), body=(%[\w.\-]+)", text)
    passes = sorted(
        (depth(body), communication(test) + communication(body)) for test, body in found
    )
    return [collectives for _, collectives in passes if collectives]


def count(collectives, kind):
    return sum(collective.kind == kind for collective in collectives)
