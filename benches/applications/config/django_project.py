"""A Django project around django-wiki, as its installation guide sets one up: `build`, or `serve PORT`."""

import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from wsgiref.simple_server import make_server

import django
from django.conf import settings

DATA = Path(os.environ["DATA"])
CONTRIB = ("auth", "contenttypes", "humanize", "messages", "sessions", "sites", "staticfiles")
MEMCACHED = {"BACKEND": "django.core.cache.backends.memcached.PyMemcacheCache"}
NO_CACHE = {"BACKEND": "django.core.cache.backends.dummy.DummyCache"}

settings.configure(
    CACHES={"default": MEMCACHED | {"LOCATION": os.environ["CACHE"]} if os.environ["CACHE"] else NO_CACHE},
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": DATA / "wiki.sqlite"}},
    INSTALLED_APPS=[
        *(f"django.contrib.{name}" for name in CONTRIB),
        *("django_nyt", "mptt", "sekizai", "sorl.thumbnail", "wiki"),
    ],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "APP_DIRS": True,
            "OPTIONS": {
                "context_processors": [
                    "django.contrib.auth.context_processors.auth",
                    "django.contrib.messages.context_processors.messages",
                    "django.template.context_processors.request",
                    "sekizai.context_processors.sekizai",
                ]
            },
        }
    ],
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["127.0.0.1"],
    LOGIN_REDIRECT_URL="wiki:search",
    SECRET_KEY="a benchmark has no secrets",
    SITE_ID=1,
    STATIC_URL="/static/",
    # Without DEBUG, Django would only mail its errors.
    LOGGING={
        "version": 1,
        "handlers": {"stderr": {"class": "logging.StreamHandler"}},
        "root": {"handlers": ["stderr"], "level": "ERROR"},
    },
    # One editor makes every edit, and hashing passwords is not what is measured.
    WIKI_REVISIONS_PER_HOUR=10**6,
    WIKI_REVISIONS_PER_MINUTES=10**6,
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
)
django.setup()

# ruff: noqa: E402 (models can be imported only after the setup)
from django.contrib.auth.models import User
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.db import connection, transaction
from django.urls import include, path
from wiki.models import Article, URLPath

urlpatterns = [path("notifications/", include("django_nyt.urls")), path("", include("wiki.urls"))]


def build(pages: list[str], accounts: list[str], password: str) -> None:
    call_command("migrate", verbosity=0)
    with transaction.atomic():
        root = URLPath.create_root()
        for page, text in enumerate(pages):
            URLPath.create_urlpath(root, f"page-{page}", title=f"Page {page}", content=text)
        for account in accounts:
            User.objects.create_user(account, password=password)


def counted(counter: str, function: Callable[..., Any]) -> Callable[..., Any]:
    tally = (DATA / counter).open("ab", buffering=0)

    def count_and_call(*arguments: Any, **options: Any) -> Any:
        tally.write(b".")
        return function(*arguments, **options)

    return count_and_call


def serve(port: int) -> None:
    Article.render = counted("renders", Article.render)
    with connection.execute_wrapper(counted("queries", lambda execute, *query: execute(*query))):
        make_server("127.0.0.1", port, get_wsgi_application()).serve_forever()


match sys.argv[1:]:
    case ["build"]:
        build(**json.load(sys.stdin))
    case ["serve", port]:
        serve(int(port))
    case _:
        sys.exit(__doc__)
