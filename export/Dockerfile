# The stock TF Serving image with the published versions copied in. From the repository's root:
#   python -m export.publish --solution=runs/call --base_dir=export/models/tdkeras
#   docker build -t tdkeras-serving export
#   docker run -p 8500:8500 -p 8501:8501 tdkeras-serving
# Exports load in TensorFlow of this version, which is older than the one that writes them.
ARG SERVING_VERSION=2.20.0
FROM tensorflow/serving:${SERVING_VERSION}

# On a GPU image, keeps matrix products in full float32. A graph cannot ask for that itself.
ENV NVIDIA_TF32_OVERRIDE=0

COPY models/tdkeras /models/tdkeras
COPY models.config /models/models.config

EXPOSE 8500 8501
ENTRYPOINT ["tensorflow_model_server", "--port=8500", "--rest_api_port=8501", \
            "--model_config_file=/models/models.config"]
