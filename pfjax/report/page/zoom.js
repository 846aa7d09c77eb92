// Moves and zooms the drawing. The page reads the same without it.
const svg = document.getElementById("network");
const view = svg.viewBox.baseVal, whole = { width: view.width, height: view.height };
svg.style.aspectRatio = `${whole.width} / ${whole.height}`;

// Shows the point (x, y) of the drawing at the shares (u, v) of the frame.
function show(zoom, x, y, u = 0.5, v = 0.5) {
  zoom = Math.min(Math.max(zoom, 1), 200);
  view.width = whole.width / zoom;
  view.height = whole.height / zoom;
  view.x = Math.min(Math.max(x - u * view.width, 0), whole.width - view.width);
  view.y = Math.min(Math.max(y - v * view.height, 0), whole.height - view.height);
  svg.style.fontSize = `${13 / zoom}px`;
  const dot = parseFloat(svg.style.getPropertyValue("--dot"));
  svg.style.setProperty("--grow", Math.min(Math.sqrt(zoom), Math.max(1, 11 / dot)));
}

function zoomAt(event, factor) {
  const frame = svg.getBoundingClientRect();
  const u = (event.clientX - frame.x) / frame.width, v = (event.clientY - frame.y) / frame.height;
  show(factor * whole.width / view.width, view.x + u * view.width, view.y + v * view.height, u, v);
  event.preventDefault();
}

function showChosen() {
  const element = document.getElementById(location.hash.slice(1));
  if (!element || element.parentNode !== svg) return;
  svg.querySelector(".chosen")?.classList.remove("chosen");
  element.classList.add("chosen");
  const box = element.getBBox();
  show(Math.sqrt(svg.childElementCount / 400), box.x + box.width / 2, box.y + box.height / 2);
  svg.scrollIntoView({ block: "center" });
}

svg.addEventListener("wheel", (e) => e.ctrlKey && zoomAt(e, e.deltaY < 0 ? 1.25 : 0.8));
svg.addEventListener("dblclick", (e) => zoomAt(e, 2));
svg.addEventListener("pointermove", (e) => {
  if (!e.buttons) return;
  const step = view.width / svg.clientWidth;
  show(whole.width / view.width, view.x - step * e.movementX, view.y - step * e.movementY, 0, 0);
});
addEventListener("keydown", (e) => e.key === "Escape" && show(1, 0, 0));
addEventListener("hashchange", showChosen);
addEventListener("load", showChosen);
