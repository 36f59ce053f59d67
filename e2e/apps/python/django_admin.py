"""django-redisboard, through the pages of Django's admin site."""

import django
from django.contrib import admin
from django.core.management import call_command
from django.test import Client
from django.urls import URLResolver, path
from redis import Redis

from checks import Check, expect, url

APPS = ("admin", "auth", "contenttypes", "sessions", "messages")
SETTINGS = {
    "SECRET_KEY": "only for this check",
    "ALLOWED_HOSTS": ["testserver"],
    "ROOT_URLCONF": __name__,
    "STATIC_URL": "/static/",
    "DATABASES": {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    "INSTALLED_APPS": [*(f"django.contrib.{app}" for app in APPS), "redisboard"],
    "MIDDLEWARE": [
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    "TEMPLATES": [
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "APP_DIRS": True,
            "OPTIONS": {
                "context_processors": [
                    "django.template.context_processors.request",
                    "django.contrib.auth.context_processors.auth",
                ]
            },
        }
    ],
}
urlpatterns: list[URLResolver] = []


def redisboard() -> Check:
    django.setup()
    # Models can be imported only now.
    from django.contrib.auth.models import User
    from redisboard.models import RedisServer

    urlpatterns.append(path("admin/", admin.site.urls))
    call_command("migrate", verbosity=0)
    browser, redis = Client(), Redis.from_url(url(2))
    browser.force_login(User.objects.create_superuser("admin"))
    server = RedisServer.objects.create(url=url()).pk

    def shows(page: str, *texts: str) -> None:
        body = browser.get(f"/admin/redisboard/redisserver/{page}").content.decode()
        expect(f"what /{page} lacks", [text for text in texts if text not in body], [])

    def check(name: str) -> None:
        redis.flushdb()
        redis.set(f"{name}-text", "some words")
        redis.hset(f"{name}-hash", "colour", "green")
        redis.zadd(f"{name}-ranks", {"first": 1})
        shows("", ">UP<", "(peak: ", "utilization")
        shows(f"{server}/details/", "used_cpu_sys", "cmdstat_hset")
        shows(f"{server}/inspect/2/", f"{name}-text", f"{name}-hash", f"{name}-ranks", "Idletime")
        shows(f"{server}/inspect/2/key/{name}-hash/", "colour", "green")

    return check
