// Evaluates to the `Recording` of the open page.
(async () => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const text = document.body.innerText;
  for (const image of document.images) image.loading = "eager";
  await Promise.allSettled([document.fonts.ready, ...all("img").map((image) => image.decode())]);

  // The browser asks for the icon when it likes, so that is among the `offered` instead.
  const icon = new URL("/favicon.ico", location).href;
  const entries = ["navigation", "resource"].flatMap((type) => performance.getEntriesByType(type));
  const loaded = entries.filter((entry) => entry.name !== icon && entry.initiatorType !== "fetch");
  const sizes = all("[srcset]").flatMap((image) => image.srcset.split(", "));
  const offered = [icon, ...sizes.map((size) => size.split(" ")[0]), ...all("a[href$='.pdf']").map((link) => link.href)];

  const digest = async (url) => {
    const response = await fetch(url);
    const hash = await crypto.subtle.digest("SHA-256", await response.arrayBuffer());
    return [url, [response.status, btoa(String.fromCharCode(...new Uint8Array(hash)))]];
  };
  const urls = new Set([...loaded.map((entry) => entry.name), ...offered]);
  return {
    text,
    links: all("a[href]").map((link) => link.href),
    loaded: Object.fromEntries(loaded.map((entry) => [entry.name, entry.responseStatus])),
    files: Object.fromEntries(await Promise.all([...urls].map(digest))),
  };
})();
