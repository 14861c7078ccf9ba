from django.contrib import admin, messages
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import path

from .models import Article


def front_page(request):
    return render(request, "page.html")


def article(request, slug):
    visible = Article.objects.all() if request.user.is_staff else Article.objects.filter(is_draft=False)
    response = render(request, "page.html", {"article": get_object_or_404(visible, slug=slug)})
    if slug == "flood":
        # This copy outlives the test, so a correction that shows has come by a purge.
        response["CDN-Cache-Control"] = "max-age=3600"
    return response


def volunteer(request):
    if request.method == "POST":
        messages.success(request, f"Thank you, {request.POST['name']}.")
        return redirect("/news/flood/")
    return render(request, "page.html", {"has_form": True})


admin.site.register(Article)
urlpatterns = [
    path("", front_page),
    path("news/<slug>/", article),
    path("volunteer/", volunteer),
    path("admin/", admin.site.urls),
]
