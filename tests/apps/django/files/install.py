"""Makes the database, the editor's account and the articles that the tests read."""

import django
from django.core.management import call_command

django.setup()
call_command("migrate", run_syncdb=True, verbosity=0)

from django.contrib.auth.models import User
from town.models import Article

User.objects.create_superuser("editor", password="river-in-flood")
Article.objects.bulk_create(
    [Article(slug=slug, text="The bridge is open.") for slug in ["flood", "no-cookies", "consent"]]
    + [Article(slug="draft", text="The dam may break.", is_draft=True)]
)
