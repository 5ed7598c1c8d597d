"""django-redis's set_many, with the option that hides its errors."""
import os

import django_redis
from django.conf import settings
from django.core.cache import cache

settings.configure(CACHES={"default": {
    "BACKEND": "django_redis.cache.RedisCache",
    "LOCATION": os.environ["REDIS_URL"],
    "OPTIONS": {"IGNORE_EXCEPTIONS": True},
}})

values = {f"k{i}": i for i in range(20)}
cache.set_many(values, timeout=600)
assert cache.get_many(values) == values
assert all(cache.ttl(key) > 0 for key in values)

print("passed", django_redis.__version__)
