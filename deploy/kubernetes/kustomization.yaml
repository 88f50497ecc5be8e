# See docs/deploy.md. The Secret named coopcache is yours to create.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: coopcache
resources: [redis.yaml, controller.yaml, mapping.yaml, edge.yaml]

images:
  - name: coopcache
    newName: registry.example.org/coopcache # Where you have pushed the image.

configMapGenerator:
  # Its name stays the same, so that an edit restarts nothing. The pods reread it on SIGHUP.
  - name: cluster
    files: [cluster.toml]
    options: {disableNameSuffixHash: true}
  # Its name carries a hash, since only a restart changes a pod's environment.
  - name: settings
    literals:
      - COOPCACHE_ORIGIN=https://video.example.org
