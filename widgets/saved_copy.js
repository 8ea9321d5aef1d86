// After a page is reloaded, JupyterLab no longer knows which output a display id names, and drops
// the kernel's updates of it. So this finds the saved copy by its mark, and replaces it.
export default {
  initialize({ model }) {
    model.on("change:copy", () => {
      const data = model.get("copy");
      const mark = `<div class="${model.get("mark")}">`;
      for (const cell of model.widget_manager?.context?.model?.cells ?? []) {
        for (let k = 0; k < (cell.outputs?.length ?? 0); k++) {
          const html = String(cell.outputs.get(k).data["text/html"]);
          if (html.startsWith(mark) && html !== data["text/html"])
            cell.outputs.set(k, { output_type: "display_data", data, metadata: {} });
        }
      }
    });
  },
  render() {},
};
