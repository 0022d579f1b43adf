"""A Django site with cached pages, cached fragments and cache sessions, driven by its test client."""

import json
import random
import sys

import django
from django.conf import settings
from django.http import HttpResponse
from django.template import Context, Template
from django.test import Client
from django.urls import path
from django.views.decorators.cache import cache_page

settings.configure(
    SECRET_KEY="test",
    ALLOWED_HOSTS=["*"],
    ROOT_URLCONF=__name__,
    MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"],
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates"}],
    CACHES={
        "default": {
            "BACKEND": "django.core.cache.backends.memcached.PyMemcacheCache",
            "LOCATION": f"127.0.0.1:{sys.argv[1]}",
            "OPTIONS": {"no_delay": True},
        }
    },
)
django.setup()
PAGE = Template("{% load cache %}{% cache 3600 sidebar number %}{{ sidebar }}{% endcache %}{{ body }}")


@cache_page(3600)
def page(request, number):
    text = random.Random(number).randbytes(3500).hex()
    return HttpResponse(PAGE.render(Context({"number": number, "sidebar": text[:800], "body": text[800:]})))


def log_in(request, user):
    request.session["user"] = user
    request.session["cart"] = random.Random(user).randbytes(800).hex()
    return HttpResponse()


def account(request):
    return HttpResponse(str(request.session.get("user")))


urlpatterns = [path("page/<int:number>", page), path("login/<int:user>", log_in), path("account", account)]

anonymous, browsers, logged_out = Client(), {}, []
for action, number in json.load(sys.stdin):
    if action == "page":
        anonymous.get(f"/page/{number}")
    elif action == "login":
        browsers[number] = Client()
        browsers[number].get(f"/login/{number}")
    elif browsers[number].get("/account").content != b"%d" % number:
        logged_out.append(number)
print(json.dumps(logged_out))
