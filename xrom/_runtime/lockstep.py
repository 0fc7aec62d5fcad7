"""Running several searches in step, so that their questions are answered in batches.

A library's optimiser calls its objective and waits, so each search needs a thread. Only one of them runs at a time,
and in a fixed order: the results do not depend on chance, and nothing that they share needs a lock.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from queue import SimpleQueue
from typing import Any, TypeVar

Question = TypeVar("Question")
Answer = TypeVar("Answer")
Result = TypeVar("Result")

_FINISHED = object()
_ABANDONED = object()


class _AbandonedError(Exception):
    """The search must end at once, as another has failed or the user has interrupted."""


class _Search:
    """One task on its own thread, which runs only while the caller waits for its next question."""

    def __init__(self, pool: ThreadPoolExecutor, task: Callable[[Callable[[Any], Any]], Any]) -> None:
        self._questions = SimpleQueue[Any]()
        self._answers = SimpleQueue[Any]()
        self.question: Any = None
        self.future = pool.submit(copy_context().run, self._run, task)

    def _run(self, task: Callable[[Callable[[Any], Any]], Any]) -> Any:
        try:
            self._wait()
            return task(self._ask)
        finally:
            self._questions.put(_FINISHED)

    def _wait(self) -> Any:
        answer = self._answers.get()
        if answer is _ABANDONED:
            raise _AbandonedError
        return answer

    def _ask(self, question: Any) -> Any:
        self._questions.put(question)
        return self._wait()

    def go_on(self, answer: Any) -> bool:
        """Give the task an `answer` to its last question. Return whether it has asked another, or raise its error."""
        self._answers.put(answer)
        self.question = self._questions.get()
        if self.question is _FINISHED:
            self.future.result()
        return self.question is not _FINISHED

    def abandon(self) -> None:
        """End the task at its next question."""
        self._answers.put(_ABANDONED)


def in_lockstep(
    tasks: Sequence[Callable[[Callable[[Question], Answer]], Result]],
    answer_all: Callable[[list[Question]], Sequence[Answer]],
) -> list[Result]:
    """Return each task's result. A task is given the function by which it asks one question at a time.

    `answer_all` is called on this thread, with the next question of every task that has not yet finished.
    """
    searches = list[_Search]()
    with ThreadPoolExecutor(max(1, len(tasks))) as pool:
        try:
            searches.extend(_Search(pool, task) for task in tasks)
            waiting = [search for search in searches if search.go_on(None)]
            while waiting:
                answers = answer_all([search.question for search in waiting])
                waiting = [search for search, answer in zip(waiting, answers, strict=True) if search.go_on(answer)]
        finally:
            for search in searches:
                search.abandon()
    return [search.future.result() for search in searches]
