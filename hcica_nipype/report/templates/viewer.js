// A display draws the columns (voxels, vertices or parcels) in given colours, and reports which one was clicked.
// The rest of this script unpacks the maps, and turns their values into those colours.
(async () => {
  const element = (id) => document.getElementById(id);
  const data = JSON.parse(element("viewer-data").textContent);
  const { shape, cells } = data;
  const signed = (text) => String(text).replace("-", "−");

  async function unpack(text) {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
  }

  const columns = new Int32Array(await unpack(data.columns));
  const background = new Uint8Array(await unpack(data.background));
  const names = JSON.parse(new TextDecoder().decode(await unpack(data.names)));

  // Return the middle one of the places that show a column, or undefined if none does.
  function placeOf(column) {
    const places = [];
    for (let at = columns.indexOf(column); at >= 0; at = columns.indexOf(column, at + 1)) places.push(at);
    return places[places.length >> 1];
  }

  function fill(image, pixel, colour, cell) {
    for (let channel = 0; channel < 3; channel++) image.data[4 * pixel + channel] = colour ? colour[channel] : background[cell];
  }

  // brainsprite draws three planes from a sheet of sagittal slices, and follows the mouse.
  function planes() {
    const AXES = ["X", "Y", "Z"];
    const sliders = ["x", "y", "z"].map(element);
    const voxelOf = cells.map((count, axis) =>
      Array.from({ length: count }, (_, cell) => Math.floor(((cell + 0.5) * shape[axis]) / count)));
    const columnAt = (i, j, k) => columns[(i * shape[1] + j) * shape[2] + k];
    const sprite = element("sprite");
    const across = Math.ceil(Math.sqrt(cells[0]));
    sprite.width = across * cells[1];
    sprite.height = Math.ceil(cells[0] / across) * cells[2];
    const sheet = new ImageData(sprite.width, sprite.height);
    sheet.data.fill(255);
    element("planes").style.maxWidth = `${(480 * (2 * cells[0] + cells[1])) / Math.max(cells[1], cells[2])}px`;
    const brain = brainsprite({
      canvas: "slices",
      sprite: "sprite",
      nbSlice: { X: cells[0], Y: cells[1], Z: cells[2] },
      colorBackground: "#ffffff",
      crosshair: true,
      colorCrosshair: "rgba(0, 0, 0, 0.3)",
      sizeCrosshair: 1,
      showLR: false,
      onclick: describe,
    });
    [cells[1], cells[0], cells[0]].forEach((width, plane) =>
      (element("ends").children[plane].style.width = `${(100 * width) / (2 * cells[0] + cells[1])}%`));

    function moveTo(voxel) {
      AXES.forEach((name, axis) => (brain.numSlice[name] = Math.floor(((voxel[axis] + 0.5) * cells[axis]) / shape[axis])));
      brain.drawAll();
      describe();
    }

    // brainsprite ends a drag only if the button is released over its canvas.
    addEventListener("mouseup", () => element("slices").removeEventListener("mousemove", brain.clickBrain));

    const millimetres = (voxel) => data.affine.slice(0, 3).map((row) => [...voxel, 1].reduce((sum, index, k) => sum + index * row[k], 0));
    element("coordinates").onchange = ({ target }) => {
      const wanted = (target.value.replaceAll("−", "-").match(/-?\d+(\.\d+)?/g) ?? []).map(Number);
      target.setCustomValidity(wanted.length === 3 ? "" : "Type three numbers in mm, such as -4 -52 26.");
      if (!target.reportValidity()) return;
      // The grid's axes are perpendicular, so the index along each is a projection.
      const offset = millimetres([0, 0, 0]).map((origin, axis) => wanted[axis] - origin);
      moveTo(shape.map((count, k) => {
        const step = offset.map((_, axis) => data.affine[axis][k]);
        const index = step.reduce((sum, mm, axis) => sum + mm * offset[axis], 0) / Math.hypot(...step) ** 2;
        return Math.max(0, Math.min(count - 1, Math.round(index)));
      }));
    };
    sliders.forEach((slider, axis) => {
      slider.max = shape[axis] - 1;
      slider.oninput = () => moveTo(sliders.map((each) => each.valueAsNumber));
    });
    return {
      paint(colourOf) {
        let cell = 0;
        for (let x = 0; x < cells[0]; x++) {
          for (let y = 0; y < cells[1]; y++) {
            for (let z = 0; z < cells[2]; z++, cell++) {
              const row = (Math.floor(x / across) + 1) * cells[2] - 1 - z;
              const column = columnAt(voxelOf[0][x], voxelOf[1][y], voxelOf[2][z]);
              fill(sheet, row * sprite.width + (x % across) * cells[1] + y, colourOf(column), cell);
            }
          }
        }
        sprite.getContext("2d").putImageData(sheet, 0, 0);
        brain.init();
        brain.drawAll();
      },
      picked() {
        const voxel = AXES.map((name, axis) => voxelOf[axis][brain.numSlice[name]]);
        sliders.forEach((slider, axis) => {
          const mm = millimetres(voxel)[axis];
          slider.value = voxel[axis];
          element(`${slider.id}-mm`).value = `${signed(Math.round(10 * mm) / 10)} mm`;
        });
        return columnAt(...voxel);
      },
      pick(column) {
        const at = placeOf(column) ?? 0;
        moveTo([Math.floor(at / (shape[1] * shape[2])), Math.floor(at / shape[2]) % shape[1], at % shape[2]]);
      },
    };
  }

  // This display draws views of surfaces side by side, in one picture.
  function flat() {
    const canvas = element("slices");
    const [width, height] = ([canvas.width, canvas.height] = shape);
    canvas.style.width = "100%";
    const sheet = new ImageData(width, height);
    sheet.data.fill(255);
    let [column, at] = [-1, undefined];

    function draw() {
      const pen = canvas.getContext("2d");
      pen.putImageData(sheet, 0, 0);
      if (at === undefined) return;
      pen.lineWidth = 2;
      pen.beginPath();
      pen.arc(Math.floor(at / height), height - 1 - (at % height), 8, 0, 2 * Math.PI);
      pen.stroke();
    }

    function moveTo(newColumn, newPlace) {
      [column, at] = [newColumn, newPlace];
      draw();
      describe();
    }

    canvas.onpointerdown = canvas.onpointermove = (event) => {
      if (!event.buttons) return;
      const [x, y] = [event.offsetX, event.offsetY].map((css) => Math.floor((css * width) / canvas.clientWidth));
      const place = x * height + height - 1 - y;
      moveTo(columns[place] ?? -1, place);
    };
    return {
      paint(colourOf) {
        columns.forEach((own, cell) =>
          fill(sheet, (height - 1 - (cell % height)) * width + Math.floor(cell / height), colourOf(own), cell));
        draw();
      },
      picked: () => column,
      pick: (wanted) => moveTo(wanted, placeOf(wanted)),
    };
  }

  const display = data.affine ? planes() : flat();
  element("colours").style.background = `linear-gradient(to right, ${data.colours.map((rgb) => `rgb(${rgb})`)})`;

  let layer, map, values, rules, shown;
  const number = (value) => signed(value.toFixed(Math.max(0, map.decimals)));
  const valueAt = (column) => values[column] / 10 ** map.decimals;
  const moveToPeak = () => display.pick(map.peak);

  function paint() {
    const rule = element("rule").selectedIndex;
    const least = element("threshold").valueAsNumber;
    shown = rules.map((bits, column) =>
      (rule === layer.rules.length || (bits >> rule) & 1) && Math.abs(valueAt(column)) >= least);
    display.paint((column) => column >= 0 && shown[column] &&
      data.colours[Math.max(0, Math.min(255, Math.floor(128 * (1 + valueAt(column) / map.limit))))]);
    element("least").value = `|${layer.unit}| ≥ ${number(least)}`;
    describe();
  }

  function describe() {
    const column = display.picked();
    const where = names[column] ? ` at ${names[column]}` : "";
    element("value").value = column < 0 ? "outside the mask"
      : `${layer.unit} = ${number(valueAt(column))}${where}${shown[column] ? "" : " (not shown)"}`;
  }

  async function load(toPeak) {
    const chosen = () => data.layers[element("layer").selectedIndex].maps[element("network").selectedIndex];
    const wanted = chosen();
    element("viewer").ariaBusy = "true";
    const buffer = await unpack(wanted.data);
    if (wanted !== chosen()) return; // a later choice has overtaken this one
    const before = layer;
    [layer, map] = [data.layers[element("layer").selectedIndex], wanted];
    values = new Int16Array(buffer, 0, buffer.byteLength / 3);
    rules = new Uint8Array(buffer, 2 * values.length);
    if (layer.rules.join() !== before?.rules.join()) {
      element("rule").replaceChildren(...[...layer.rules, "all"].map((rule) => new Option(rule)));
      element("threshold").value = 0;
    }
    element("threshold").max = Math.max(map.limit, element("threshold").valueAsNumber);
    element("low").textContent = number(-map.limit);
    element("high").textContent = number(map.limit);
    paint();
    if (toPeak) moveToPeak();
    element("viewer").ariaBusy = "false";
  }

  // Show the map, network and column that a link names.
  async function show(view) {
    element("layer").value = view.layer;
    element("network").selectedIndex = view.network;
    await load(false);
    element("rule").selectedIndex = view.all ? layer.rules.length : 0;
    element("threshold").value = 0;
    paint();
    display.pick(view.column);
  }

  const links = [...document.querySelectorAll("a[data-view]")];
  links.forEach((link) => (link.onclick = () => void show(JSON.parse(link.dataset.view))));
  await (links.length ? show(JSON.parse(links[0].dataset.view)) : load(true));
  element("network").onchange = () => load(true);
  element("layer").onchange = () => load(false);
  element("rule").onchange = element("threshold").oninput = paint;
  element("peak").onclick = moveToPeak;
})();
