// The report's 3D view. Back faces are culled, so that rooms can be seen into from outside.

// Reads what the exporter's put_mesh wrote.
function decodeMesh({ vertices, triangles, size }) {
  const text = atob(byId("mesh").textContent);
  const [positions, colours] = [new Float32Array(3 * vertices), new Uint8Array(3 * vertices)];
  const corners = new Uint32Array(3 * triangles);
  let [at, vertex, corner] = [0, 0, 0];
  const byte = () => text.charCodeAt(at++);
  const varint = () => {
    const low = byte();
    return low < 128 ? low : low - 128 + 128 * varint();
  };
  while (corner < corners.length) {
    const [lastVertex, lastCorner] = [vertex + varint(), corner + 3 * varint()];
    for (; vertex < lastVertex; vertex++) {
      for (let i = 0; i < 3; i++) positions[3 * vertex + i] = ((byte() + 256 * byte()) / 65535) * size[i];
      for (let i = 0; i < 3; i++) colours[3 * vertex + i] = byte();
    }
    while (corner < lastCorner) corners[corner++] = vertex - varint();
  }
  return { positions, colours, corners };
}

const VERTEX_SHADER = `#version 300 es
  uniform mat3 turn; uniform vec3 eye; uniform vec4 lens; uniform vec2 nudge;
  layout(location = 0) in vec3 position; layout(location = 1) in vec3 colour;
  out vec3 seen; out vec3 tint;
  void main() {
    seen = (position - eye) * turn;
    tint = colour;
    gl_Position = vec4(seen.xy * lens.xy - nudge * seen.z, seen.z * lens.z + lens.w, -seen.z);
  }`;
const FRAGMENT_SHADER = `#version 300 es
  precision highp float;
  uniform float shading; in vec3 seen; in vec3 tint; out vec4 pixel;
  void main() {
    vec3 normal = cross(dFdx(seen), dFdy(seen));
    float light = abs(dot(normal, vec3(0.3, 0.6, 0.74))) / max(length(normal), 1e-20);
    pixel = vec4(tint * (1.0 + shading * (light - 0.8)), 1.0);
  }`;

function showView(canvas) {
  const gl = canvas.getContext("webgl2");
  if (!gl) {
    byId("view-note").textContent = "This browser has no WebGL 2, which the 3D view needs.";
    return;
  }
  const voxel = `${(100 * data.mesh.voxel).toFixed(1)} cm voxels`;
  byId("view-note").textContent = `${voxel}. Drag to orbit, right-drag or shift-drag to pan, scroll to zoom.`;
  legend(byId("view-legend"), Object.entries(COLOURS));
  const program = gl.createProgram();
  for (const [kind, source] of [[gl.VERTEX_SHADER, VERTEX_SHADER], [gl.FRAGMENT_SHADER, FRAGMENT_SHADER]]) {
    const shader = gl.createShader(kind);
    gl.shaderSource(shader, source);
    gl.compileShader(shader);
    gl.attachShader(program, shader);
  }
  gl.linkProgram(program);
  gl.useProgram(program);
  const uniform = (name) => gl.getUniformLocation(program, name);
  const upload = (target, array) => {
    gl.bindBuffer(target, gl.createBuffer());
    gl.bufferData(target, array, gl.STATIC_DRAW);
  };
  const model = (positions, colours) => {
    const vertices = gl.createVertexArray();
    gl.bindVertexArray(vertices);
    [[positions, gl.FLOAT], [colours, gl.UNSIGNED_BYTE]].forEach(([array, type], slot) => {
      upload(gl.ARRAY_BUFFER, array);
      gl.enableVertexAttribArray(slot);
      gl.vertexAttribPointer(slot, 3, type, type !== gl.FLOAT, 0, 0);
    });
    return vertices;
  };
  const bytes = (colour) => [1, 3, 5].map((i) => parseInt(colour.slice(i, i + 2), 16));
  const path = model(
    new Float32Array(lines.flatMap(([from, to]) => [...from, ...to])),
    new Uint8Array(lines.flatMap(([, , colour]) => [...bytes(colour), ...bytes(colour)])),
  );
  const mesh = decodeMesh(data.mesh);
  const surface = model(mesh.positions, mesh.colours);
  upload(gl.ELEMENT_ARRAY_BUFFER, mesh.corners);
  gl.enable(gl.DEPTH_TEST);
  gl.enable(gl.CULL_FACE);

  const span = Math.hypot(...data.mesh.size);
  const orbit = { target: data.mesh.size.map((s) => s / 2), distance: span, yaw: -2.1, pitch: 0.85 };
  // The camera's right, up and back.
  const axes = () => {
    const [c, s, level, rise] = [Math.cos(orbit.yaw), Math.sin(orbit.yaw), Math.cos(orbit.pitch), Math.sin(orbit.pitch)];
    return [[-s, c, 0], [-c * rise, -s * rise, level], [c * level, s * level, rise]];
  };
  const FOCAL = 2.6;
  // Centres the surface, and backs off until all but its outliers are in view.
  const sample = [];
  for (let i = 0; i < mesh.positions.length; i += 3 * 61) sample.push(mesh.positions.subarray(i, i + 3));
  const along = (axis, point) => axis.reduce((sum, part, i) => sum + part * (point[i] - orbit.target[i]), 0);
  const quantile = (values, share) => Float32Array.from(values).sort()[Math.floor(share * values.length)] ?? 0;
  for (const axis of axes()) {
    const offsets = sample.map((point) => along(axis, point));
    const middle = (quantile(offsets, 0.005) + quantile(offsets, 0.995)) / 2;
    orbit.target = orbit.target.map((t, i) => t + middle * axis[i]);
  }
  const needed = sample.map((point) => {
    const [x, y, z] = axes().map((axis) => along(axis, point));
    return z + FOCAL * Math.max((Math.abs(x) * canvas.clientHeight) / canvas.clientWidth, Math.abs(y));
  });
  orbit.distance = 1.08 * quantile(needed, 0.995) || span;
  const draw = () => {
    const [near, far, { width, height }] = [orbit.distance / 100, orbit.distance + 3 * span, canvas];
    gl.viewport(0, 0, width, height);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    gl.uniformMatrix3fv(uniform("turn"), false, axes().flat());
    gl.uniform3fv(uniform("eye"), orbit.target.map((t, i) => t + orbit.distance * axes()[2][i]));
    gl.uniform4f(uniform("lens"), (FOCAL * height) / width, FOCAL, (near + far) / (near - far), (2 * near * far) / (near - far));
    gl.uniform2f(uniform("nudge"), 0, 0);
    gl.uniform1f(uniform("shading"), 0.45);
    gl.bindVertexArray(surface);
    gl.drawElements(gl.TRIANGLES, mesh.corners.length, gl.UNSIGNED_INT, 0);
    // Lines are one pixel wide in WebGL, so they are drawn several times, and over the surface.
    gl.clear(gl.DEPTH_BUFFER_BIT);
    gl.uniform1f(uniform("shading"), 0);
    gl.bindVertexArray(path);
    for (const [x, y] of [[-1, -1], [1, -1], [-1, 1], [1, 1]]) {
      gl.uniform2f(uniform("nudge"), (x * devicePixelRatio) / width, (y * devicePixelRatio) / height);
      gl.drawArrays(gl.LINES, 0, 2 * lines.length);
    }
  };
  let pending = 0;
  const redraw = () => {
    cancelAnimationFrame(pending);
    pending = requestAnimationFrame(draw);
  };
  canvas.oncontextmenu = (event) => event.preventDefault();
  canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
  canvas.onpointermove = ({ buttons, shiftKey, movementX, movementY }) => {
    if (buttons === 1 && !shiftKey) {
      orbit.yaw -= movementX / 200;
      orbit.pitch = Math.max(-1.55, Math.min(1.55, orbit.pitch + movementY / 200));
    } else if (buttons) {
      const [[right, up], perPixel] = [axes(), (2 * orbit.distance) / FOCAL / canvas.clientHeight];
      orbit.target = orbit.target.map((t, i) => t + perPixel * (movementY * up[i] - movementX * right[i]));
    }
    if (buttons) redraw();
  };
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    orbit.distance = Math.max(0.2, Math.min(5 * span, orbit.distance * Math.exp(event.deltaY / 600)));
    redraw();
  }, { passive: false });
  onResize(canvas, draw);
}

showView(byId("view"));
