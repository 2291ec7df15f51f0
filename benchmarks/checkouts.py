"""A process for each version of jaxcg, so that two can take turns."""

import os
import pathlib
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Generator
from typing import Any

OWN = pathlib.Path(__file__).parents[1]
_QUIET = 0.2  # seconds, after which the threads of the other process have stopped spinning


class Server:
    """Runs `module.serve(argument)`, a generator, with the jaxcg of a checkout."""

    def __init__(self, checkout: pathlib.Path, module: str, argument: Any) -> None:
        program = (
            f"import sys, {__name__} as here; sys.path.insert(0, {os.fspath(checkout)!r}); "
            f"from {module} import serve; here.answer(serve)"
        )
        pipes: Any = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._process: Any = subprocess.Popen([sys.executable, "-c", program], **pipes)
        self.first = self.ask(argument)

    def ask(self, question: Any = None) -> Any:
        time.sleep(_QUIET)
        pickle.dump(question, self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def close(self) -> None:
        self._process.communicate()


def answer(serve: Callable[[Any], Generator[Any, Any, None]]) -> None:
    answers, question = serve(pickle.load(sys.stdin.buffer)), None
    while True:
        pickle.dump(answers.send(question), sys.stdout.buffer)
        sys.stdout.flush()
        if not sys.stdin.buffer.peek(1):  # type: ignore[attr-defined]
            return
        question = pickle.load(sys.stdin.buffer)
