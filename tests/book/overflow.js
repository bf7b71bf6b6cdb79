// What sticks out of the window without a scrolling box of its own.
async () => {
  await new Promise(requestAnimationFrame);
  await Promise.allSettled(document.getAnimations().map((animation) => animation.finished));
  const { clientWidth, scrollWidth } = document.documentElement;
  const scrolls = (e) =>
    e.tagName != "ARTICLE" && (/auto|scroll/.test(getComputedStyle(e).overflowX) || scrolls(e.parentElement));
  const parts = "article.bd-article :is(p, div, table, img, input, code, a, mjx-container > svg)";
  const out = [...document.querySelectorAll(parts)]
    .filter((e) => e.checkVisibility({ visibilityProperty: true }))
    .filter((e) => e.getBoundingClientRect().right > clientWidth + 1 && !scrolls(e.parentElement))
    .map((e) => `${e.tagName}: ${e.parentElement.textContent.trim().slice(0, 80)}`);
  return scrollWidth > clientWidth ? ["the page", ...out] : out;
}
