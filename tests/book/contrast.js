// Text whose contrast with its background is below 4.5, the ratio that WCAG asks for.
async () => {
  await Promise.allSettled(document.getAnimations().map((animation) => animation.finished));
  const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const luminance = (layers) => {
    for (const colour of ["white", ...layers]) {
      canvas.fillStyle = colour;
      canvas.fillRect(0, 0, 1, 1);
    }
    const [r, g, b] = [...canvas.getImageData(0, 0, 1, 1).data]
      .map((v) => (v <= 10 ? v / 3294 : ((v / 255 + 0.055) / 1.055) ** 2.4));
    return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
  };
  const behind = (e) => (e ? [...behind(e.parentElement), getComputedStyle(e).backgroundColor] : []);
  const faint = new Map();
  for (const element of document.querySelectorAll("article.bd-article :not(mjx-container *)")) {
    const hasText = [...element.childNodes].some((n) => n.nodeType == Node.TEXT_NODE && n.data.trim());
    if (!hasText || !element.checkVisibility({ visibilityProperty: true, opacityProperty: true })) continue;
    const { color } = getComputedStyle(element);
    const ratio = luminance([...behind(element), color]) / luminance(behind(element));
    if (Math.max(ratio, 1 / ratio) < 4.5) faint.set(color, `${color}: ${element.outerHTML.slice(0, 100)}`);
  }
  return [...faint.values()];
}
