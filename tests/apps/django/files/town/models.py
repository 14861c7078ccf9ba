from django.db import models, transaction

from .purge import purge


class Article(models.Model):
    slug = models.SlugField()
    text = models.TextField()
    is_draft = models.BooleanField(default=False)
    attachment = models.FileField(blank=True)

    def announce(self):
        path = f"/news/{self.slug}/"
        with open("purges.log", "a") as log:
            print(path, file=log)
        purge(path)

    def save(self, *args, **kwargs):
        super().save(*args, **kwargs)
        transaction.on_commit(self.announce)
