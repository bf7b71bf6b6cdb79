// Shows the precomputed frame that the controls select. The last control varies fastest.
(() => {
  const root = document.currentScript.parentElement;
  const image = root.querySelector("img");
  const { frames, texts } = JSON.parse(root.querySelector("[type='application/json']").textContent);
  frames[frames.indexOf("")] = image.src;
  const show = () => {
    let frame = 0;
    root.querySelectorAll(".explorer-control").forEach((control, i) => {
      const slider = control.querySelector("[type=range]");
      const index = Number((slider ?? control.querySelector(":checked")).value);
      frame = frame * texts[i].length + index;
      if (slider) {
        slider.setAttribute("aria-valuetext", texts[i][index]);
        control.querySelector(".explorer-value").textContent = texts[i][index];
      }
    });
    image.src = frames[frame];
  };
  root.addEventListener("input", show);
  // Browsers restore the controls when the reader comes back to the page.
  window.addEventListener("pageshow", show);
})();
