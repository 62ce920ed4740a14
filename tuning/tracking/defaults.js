// Runs before MLflow's own script. It sets each thing once, so that a user's later choice stays.

if (!localStorage.getItem("nnag.defaults")) {
  localStorage.setItem("mlflow.workflowType_v1", '"machine_learning"');
  localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true");
  localStorage.setItem("mlflow.assistant.panelOpen_v1", "false");
  localStorage.setItem("nnag.defaults", "set");
}

// A shared view has a banner, and is lost on a reload. So a sweep's becomes the browser's own.
const id = location.hash.match(/^#\/experiments\/(\d+)/)?.[1];
if (id && knowsViews) {
  const request = new XMLHttpRequest();
  // It blocks, since MLflow reads the view as it starts.
  request.open("GET", `ajax-api/2.0/mlflow/experiments/get?experiment_id=${id}`, false);
  request.send();
  const tags = (request.status === 200 && JSON.parse(request.response).experiment.tags) || [];
  const view = tags.find((tag) => tag.key === "mlflow.sharedViewState.nnag")?.value;
  if (view) {
    // Another workspace on the same port has another sweep under this id.
    if (localStorage.getItem(`nnag.view.${id}`) !== view) {
      const key = `MLflowLocalStorage-1.1-ExperimentPage-["${id}"]-ReactComponentState`;
      localStorage.setItem(key, view);
      localStorage.setItem(`nnag.view.${id}`, view);
    }
    history.replaceState(null, "", location.hash.replace(/&viewStateShareKey=nnag(?=&|$)/, ""));
  }
}
