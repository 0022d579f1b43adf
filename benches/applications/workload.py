"""A site's pages, and the seeded visits to them. Nothing here depends on the application or the cache."""

import random
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

from .texts import Texts

USERS = [f"user{n}" for n in range(100)]
EDITOR = "user100"
ACCOUNTS = [*USERS, EDITOR]
PASSWORD = "a-long-test-password"
SKEW = 0.75
EDITS_PER_VIEW = 0.01


@dataclass(frozen=True)
class Section:
    text: str
    linked_page: int


@dataclass(frozen=True)
class View:
    page: int


@dataclass(frozen=True)
class Edit:
    page: int
    sections: list[Section]


@dataclass(frozen=True)
class Login:
    user: str


@dataclass(frozen=True)
class Return:
    """The user comes back, and expects to be logged in still."""

    user: str


@dataclass(frozen=True)
class WarmedUp:
    """Work counts from here on."""


Step = View | Edit | Login | Return | WarmedUp


@dataclass(frozen=True)
class Workload:
    """Sized so that the cache entries of all the pages come to about three times `megabytes`."""

    megabytes: int
    pages: int
    sections_per_page: tuple[int, int]
    paragraphs_per_section: int
    warm_up_views: int
    measured_views: int
    # Idle times count views and not seconds, so that a slow machine does not change them.
    idle_views: tuple[int, ...]

    def scaled(self, scale: float) -> Self:
        return replace(
            self,
            megabytes=max(round(self.megabytes * scale), 2),  # The least that the servers take.
            pages=round(self.pages * scale),
            warm_up_views=round(self.warm_up_views * scale),
            measured_views=round(self.measured_views * scale),
            idle_views=tuple(round(views * scale) for views in self.idle_views),
        )

    def page(self, texts: Texts, page: int) -> list[Section]:
        draw = random.Random(page)
        return [self._section(texts, draw) for _ in range(draw.randint(*self.sections_per_page))]

    def visits(self, texts: Texts, seed: int) -> Iterator[Step]:
        draw = random.Random(seed)
        views = self.warm_up_views + self.measured_views
        popularity = [(rank + 1) ** -SKEW for rank in range(self.pages)]
        logins_and_returns = self._logins_and_returns(views)
        for view, page in enumerate(draw.choices(range(self.pages), popularity, k=views)):
            if view == self.warm_up_views:
                yield WarmedUp()
            yield from logins_and_returns[view]
            yield View(page)
            if draw.random() < EDITS_PER_VIEW:
                yield Edit(page, [*self.page(texts, page)[:-1], self._section(texts, draw)])

    def _section(self, texts: Texts, draw: random.Random) -> Section:
        return Section(texts.paragraphs(draw, self.paragraphs_per_section), draw.randrange(self.pages))

    def _logins_and_returns(self, views: int) -> defaultdict[int, list[Step]]:
        steps = defaultdict[int, list[Step]](list)
        for n, user in enumerate(USERS):
            login = n * views // len(USERS)
            steps[login].append(Login(user))
            steps[login + self.idle_views[n % len(self.idle_views)]].append(Return(user))
        return steps
