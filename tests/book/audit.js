// What a careful reader would object to on the page, as a list of sentences.
() => {
  const article = document.querySelector("article.bd-article");
  const faults = [];
  const report = (what, text) => faults.push(`${what}: ${text.trim().slice(0, 120)}`);
  const each = (selector, visit) => article.querySelectorAll(selector).forEach(visit);

  each(".math", (math) => {
    if (!math.querySelector("mjx-container svg")) report("unrendered math", math.textContent);
  });
  // MathJax draws a TeX error in a box, and an unknown command in red.
  each("[data-mjx-error], mjx-container [data-mml-node=mtext][fill=red]", (error) =>
    report("bad TeX", error.dataset.mjxError ?? error.closest("mjx-container").textContent));

  const prose = article.cloneNode(true);
  prose.querySelectorAll("pre, code, script, style, mjx-container").forEach((e) => e.remove());
  const markup = /\$|\\[a-zA-Z(\[]|\{(glue|ref|eq|numref|cite|prf|doc|\.[a-z])|:::|\*\*[A-Z]|`|\]\(|:math:/g;
  for (const { index } of prose.textContent.matchAll(markup)) {
    report("raw markup", prose.textContent.slice(Math.max(0, index - 30), index + 60));
  }

  each(".output.stderr, .output.traceback", (output) => report("error output", output.textContent));
  const noise = /Traceback \(most|\w*Warning:|\d+%\||\bit\/s|<Figure size|<Axes|<matplotlib\.| at 0x[0-9a-f]+|np\.(float|int)64\(|^Text\(/m;
  each(".cell_output pre", (output) => {
    if (noise.test(output.textContent)) report("stray output", output.textContent);
  });
  each("script[type*='widget-view']", (widget) => report("dead widget", widget.textContent));

  each("img", (image) => {
    if (!image.alt.trim() || image.alt.includes("_images/")) report("no alt text", image.src);
    if (!image.naturalWidth) report("broken image", image.src);
  });
  return faults;
}
